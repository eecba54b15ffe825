"""The solver's parameters, for a scene scaled to [0, 1]."""

from dataclasses import dataclass

from dbs.errors import InputError, check_choice, check_integer, check_number

WHOLE_SCENE = "scene"

_LEAST_PATCH = 8
DEFAULT_SMOOTHNESS, _BANDS_FOR_FULL_SMOOTHNESS = 0.1, 200
# The six slots of the state before and after a step, Y, and the Fourier faces.
_ARRAYS_AT_PEAK = 14


@dataclass(frozen=True)
class SolverParameters:
    rank: int = 12  #: r, the tubal rank of B
    rows: int = 32  #: s_r, how many are sampled
    columns: int = 32  #: s_c
    lambda1: float = 0.02  #: weight of ‖S‖₁
    smoothness: float | None = None  #: λ2·Nᵖ⁻¹ for N values, so that it suits any scene size
    lambda2: float | None = None  #: the paper's raw weight, in place of `smoothness`
    p: int = 2  #: the power in G3DTV
    beta: float = 0.1  #: ADMM penalty
    tau: float | None = None  #: gradient step; 1 / (1 + 12β) by default
    tol: float = 0.01  #: ε: stop when max|ΔB| falls below this
    max_iter: int = 50  #: T
    thresholds: str = "estimated"  #: or "exact", which keeps state on every row
    dtype: str = "float32"
    #: The side of a patch in pixels; or "scene", for the paper's one problem.
    patch: int | str = 40
    #: Along the bands; or "principal", which denoises.
    transform: str = "fourier"

    def __post_init__(self) -> None:
        for name in ("rank", "rows", "columns", "p", "max_iter"):
            check_integer(name, getattr(self, name), 1)
        if self.p > 4:
            raise InputError(f"p must be 1, 2, 3 or 4, not {self.p}.")
        for name in ("lambda1", "beta"):
            check_number(name, getattr(self, name))
        check_number("tol", self.tol, zero_allowed=True)
        for name in ("smoothness", "lambda2", "tau"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), zero_allowed=name != "tau")
        if self.smoothness is not None and self.lambda2 is not None:
            raise InputError("Give smoothness or lambda2, not both: they set the same weight.")
        check_choice("thresholds", self.thresholds, ("estimated", "exact"))
        check_choice("dtype", self.dtype, ("float32", "float64"))
        check_choice("transform", self.transform, ("fourier", "principal"))
        if isinstance(self.patch, str):
            if self.patch != WHOLE_SCENE:
                raise InputError(
                    f"patch must be a number of pixels or 'scene', not {self.patch!r}."
                )
        else:
            check_integer("patch", self.patch, _LEAST_PATCH)

    @property
    def is_distributed(self) -> bool:
        """Whether one problem is spread over the workers; otherwise a task holds a whole patch."""
        return self.patch == WHOLE_SCENE and self.transform == "fourier"

    def patch_side(self, shape: tuple[int, int]) -> int:
        return max(shape) if self.patch == WHOLE_SCENE else int(self.patch)

    @property
    def stable_tau(self) -> float:
        """Gradient descent on the B step is unstable above this."""
        return 2 / (1 + 12 * self.beta)

    @property
    def step_size(self) -> float:
        return self.stable_tau / 2 if self.tau is None else float(self.tau)

    def smoothness_for(self, pixels: int, bands: int) -> float:
        """The weight of Σᵢ mean|∇ᵢB|ᵖ in the objective per value."""
        if self.lambda2 is not None:
            return self.lambda2 * float(pixels * bands) ** (self.p - 1)
        if self.smoothness is not None:
            return self.smoothness
        if not self.is_distributed and self.transform == "fourier":
            # Fewer bands lie further apart, and the full weight would flatten the spectra.
            return DEFAULT_SMOOTHNESS * min(1, bands / _BANDS_FOR_FULL_SMOOTHNESS)
        return DEFAULT_SMOOTHNESS

    def state_bytes(self, shape: tuple[int, int], band_count: int) -> int:
        """The most memory that a whole-scene solve holds at once, summed over the workers."""
        rows = shape[0] if self.thresholds == "exact" else min(self.rows, shape[0])
        pixels = rows * shape[1] + min(self.columns, shape[1]) * shape[0]
        value_bytes = 4 if self.dtype == "float32" else 8
        return _ARRAYS_AT_PEAK * pixels * band_count * value_bytes


@dataclass(frozen=True)
class Parameters(SolverParameters):
    pick: str = "informative"  #: which member stands for its group; the paper's is "centroid"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("pick", self.pick, ("informative", "centroid"))
