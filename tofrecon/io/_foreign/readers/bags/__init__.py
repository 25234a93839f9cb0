"""ROS bags: the records of their files, their messages, and the frames that those make."""
