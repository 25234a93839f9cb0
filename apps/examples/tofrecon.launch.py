"""Start the node, and RViz if asked.

ros2 launch apps/examples/tofrecon.launch.py options:="--fast" rviz:=true
"""

import shlex

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction


def processes(context: LaunchContext) -> list[ExecuteProcess]:
    # tofrecon is no ROS package, so it is found on the PATH.
    given = context.launch_configurations
    namespace = "/" + given["namespace"].strip("/")
    commands = [["tofrecon", "ros", *shlex.split(given["options"]), "--ros-args", "-r", f"__ns:={namespace}"]]
    if given["rviz"].lower() == "true":
        commands.append(["rviz2"])
    return [ExecuteProcess(cmd=command, output="screen") for command in commands]


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("options", default_value="--fast", description="those of `tofrecon ros`"),
            DeclareLaunchArgument("namespace", default_value="/", description="of the node and its topics"),
            DeclareLaunchArgument("rviz", default_value="false", description="true also starts RViz"),
            OpaqueFunction(function=processes),
        ]
    )
