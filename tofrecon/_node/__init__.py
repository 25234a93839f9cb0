"""The ROS 2 node of `tofrecon ros`.

`inbox` keeps the latest messages, and `camera` reads them as the importer reads a bag. `relay` turns the
newest frame into the messages of an exported bag. Only `ros` needs rclpy.
"""
