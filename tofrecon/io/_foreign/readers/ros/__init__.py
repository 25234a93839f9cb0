"""ROS bags: opening them, choosing their topics, and decoding their images."""
