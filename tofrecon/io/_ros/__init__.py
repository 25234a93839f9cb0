"""What ROS messages mean, wherever they come from or go to.

All of it works on any object with a message's fields, and needs neither a bag nor ROS. `topics` chooses a
camera's topics, with what `drivers` knows. `meaning` finds their unit, kind of depth and lens, and `images`
their pixels. `published` makes the messages of a result.
"""
