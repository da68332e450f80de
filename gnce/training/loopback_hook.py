"""Ray on Spark overrides the variable that binds a node to loopback. Its start hook has the last word."""

from ray.util.spark.start_hook_base import RayOnSparkStartHook

from gnce.training.launching import ON_LOOPBACK


class LoopbackHook(RayOnSparkStartHook):
    def __init__(self, is_global: bool = False) -> None:
        super().__init__(is_global)

    def custom_environment_variables(self) -> dict[str, str]:
        return ON_LOOPBACK
