"""The errors that users catch."""


class ModelError(ValueError):
    """A model or an annotation that cannot be used. Names the component and the remedy."""


class NoSafeState(ModelError):
    def __str__(self) -> str:
        return (
            "{} has no safe state: no value of {} meets its limits, its barrier, its envelope and "
            "its bounds together. Check their signs and their ranges."
        ).format(*self.args)


class DesignError(RuntimeError):
    """No certified design was found. Names the unit and the requirement at fault."""


class CertificateError(ValueError):
    """A saved proof that cannot be read, does not hold, or belongs to another model."""


class WorkerError(RuntimeError):
    """A worker of the executor failed, so there is no report."""


class SoundnessError(AssertionError):
    """A real trajectory contradicts a proved time. This is a bug in pyomo-resilience."""
