"""Exchange-correlation functionals: libxc's semilocal parts, and their share of exact exchange."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.xc.libxc import Flag, load_libxc, open_functional, read_flags, read_hybrid, read_vv10
from fem_ks.xc.names import ALIASES, HARTREE_FOCK, find_parts

_POINTS_PER_CALL = 1 << 14  # keeps libxc's work arrays in cache

type Derivatives = tuple[Array, Array, Array | None, Array | None]


@dataclass(frozen=True)
class Kernel:
    """The interaction in exact exchange: (full + long_range · erf ωr)/r, with ω in bohr⁻¹."""

    full: float
    long_range: float = 0.0
    omega: float = 0.0

    @property
    def fraction(self) -> float:
        """About the share of the valence's exchange that it holds."""
        return self.full + self.long_range * float(np.tanh(self.omega))

    def screen(self, repulsion: Array) -> Array:
        """Give what it makes of a Gaussian charge whose repulsion with itself by 1/r is known."""
        longest = 2 * self.omega / np.sqrt(np.pi)
        return repulsion * (self.full + self.long_range * longest / np.hypot(repulsion, longest))


@dataclass(frozen=True)
class Functional:
    """A sum of libxc functionals; make one with `create_functional`.

    Attributes:
        parts: The libxc names, exchange first; ``HF`` is all of exact exchange.
    """

    parts: tuple[str, ...]

    @property
    def name(self) -> str:
        """The canonical spelling: an alias such as ``pbe0``, or comma-joined libxc names."""
        aliases = {parts: alias for alias, parts in ALIASES.items()}
        return aliases.get(self.parts, ",".join(self.parts))

    @property
    def is_gga(self) -> bool:
        """Whether `evaluate` needs the gradient, as it does for a meta-GGA too."""
        return any(find_family(part) in ("GGA", "MGGA") for part in self.parts)

    @property
    def is_meta(self) -> bool:
        """Whether `evaluate` needs τ."""
        return any(find_family(part) == "MGGA" for part in self.parts)

    @property
    def components(self) -> int:
        """How many of ρ, the three of ∇ρ, and τ it needs."""
        return 1 + 3 * self.is_gga + self.is_meta

    @cached_property
    def exchange(self) -> Kernel | None:
        """The exact exchange that belongs with `evaluate`'s energy, if there is any."""
        for part in self.parts:
            if part == HARTREE_FOCK:
                return Kernel(1.0)
            if part.startswith("HYB"):
                omega, alpha, beta = read_hybrid(part)
                return Kernel(alpha + beta, -beta, omega) if beta else Kernel(alpha)
        return None

    @cached_property
    def vv10(self) -> tuple[float, float] | None:
        """Likewise b and C of the nonlocal correlation."""
        parts = (x for x in self.parts if x != HARTREE_FOCK and read_flags(x) & Flag.NONLOCAL)
        return next(map(read_vv10, parts), None)

    def evaluate(
        self, density: Array, gradient: Array | None = None, tau: Array | None = None
    ) -> Derivatives:
        """Compute the semilocal energy per volume e and its derivatives, point by point.

        Args:
            density: Shape (1, n) for the total density, (2, n) for up and down; bohr⁻³.
                Negative values count as zero.
            gradient: Its gradient, shape (spins, dim, n). An LDA ignores it.
            tau: ½ Σ f |∇ψ|², shaped like ``density``; for a meta-GGA. Values below one orbital's,
                |∇ρ|²/8ρ, count as that.

        Returns:
            e in Ha/bohr³, shape (n,); then ∂e/∂ρ, ∂e/∂∇ρ and ∂e/∂τ, each shaped like its
            variable, or None if that is not needed.
        """
        if density.ndim != 2 or len(density) not in (1, 2):
            raise ValueError(f"the density has shape {density.shape}, not (1 or 2, n)")
        if self.is_gga and (
            gradient is None or gradient.ndim != 3 or gradient.shape[::2] != density.shape
        ):
            raise ValueError(f"{self.name} needs a gradient of shape (spins, dim, n)")
        if self.is_meta and (tau is None or tau.shape != density.shape):
            raise ValueError(f"{self.name} needs τ of shape (spins, n)")
        fields = [np.asarray(x) for x in (density, gradient, tau)[: 1 + self.is_gga + self.is_meta]]
        results = [np.empty(density.shape[1]), *(np.empty(x.shape) for x in fields)]
        for start in range(0, density.shape[1], _POINTS_PER_CALL):
            block = np.s_[..., start : start + _POINTS_PER_CALL]
            parts = self._evaluate_block(*(x[block] for x in fields))
            for result, part in zip(results, parts, strict=False):
                result[block] = part
        flux, by_tau = (*results[2:], None, None)[:2]
        return results[0], results[1], flux, by_tau

    def _evaluate_block(
        self, density: Array, gradient: Array | None = None, tau: Array | None = None
    ) -> list[Array]:
        spins, n = density.shape
        rho = np.maximum(density.T, 0.0, order="C", dtype=np.float64)
        sigma, kinetic = np.empty((n, 2 * spins - 1)), np.empty(rho.shape)
        if gradient is not None:
            sigma[:] = contract_gradients(gradient, gradient).T
        if tau is not None:
            kinetic[:] = np.maximum(tau.T, sigma[:, ::2] / (8 * rho + 1e-30))
        sums = [np.zeros(shape) for shape in (n, rho.shape, sigma.shape, rho.shape)]
        for part in self.parts:
            for total, value in zip(sums, _call(part, rho, sigma, kinetic), strict=False):
                total += value
        per_electron, by_rho, by_sigma, by_tau = sums
        energy = per_electron * (rho[:, 0] if spins == 1 else rho[:, 0] + rho[:, 1])
        if gradient is None:
            return [energy, by_rho.T]
        return [energy, by_rho.T, find_flux(by_sigma.T, gradient), by_tau.T]


def create_functional(name: str, dim: int = 3) -> Functional:
    """Look up an alias, such as ``lda`` (Slater + VWN5) or ``pbe0``, or comma-joined libxc names.

    In two dimensions, ``lda`` is exchange with the correlation of Attaccalite and others.

    Raises:
        InputError: If a name is unknown, or is not a whole functional of that dimension.
    """
    return Functional(find_parts(name, dim))


def contract_gradients(left: Array, right: Array) -> Array:
    """Give libxc's σ of two gradients (spins, dim, n): up·up, and maybe up·down and down·down."""
    pairs = [(0, 0), (0, 1), (1, 1)][: 2 * len(left) - 1]
    return np.array([np.einsum("dn,dn->n", left[a], right[b]) for a, b in pairs])


def find_flux(by_sigma: Array, gradient: Array) -> Array:
    """Give ∂e/∂∇ρ from ∂e/∂σ."""
    flux = 2 * by_sigma[::2, None] * gradient
    return flux if len(gradient) == 1 else flux + by_sigma[1] * gradient[::-1]


def find_family(part: str) -> str:
    """Give LDA, GGA, MGGA or HF."""
    return part.removeprefix("HYB_").split("_")[0]


def _call(part: str, rho: Array, sigma: Array, tau: Array) -> list[Array]:
    """One part's energy per electron, and those of its derivatives by ρ, σ and τ that it has."""
    if part == HARTREE_FOCK:
        return []
    libxc, handle, n = load_libxc(), open_functional(part, rho.shape[1]), len(rho)
    e, v_rho, v_sigma, v_tau = (np.zeros(x) for x in (n, rho.shape, sigma.shape, rho.shape))
    match find_family(part):
        case "LDA":
            libxc.xc_lda_exc_vxc(handle, n, rho, e, v_rho)
            return [e, v_rho]
        case "GGA":
            libxc.xc_gga_exc_vxc(handle, n, rho, sigma, e, v_rho, v_sigma)
            return [e, v_rho, v_sigma]
    unused = np.zeros(rho.shape)  # the Laplacian, and its derivative
    libxc.xc_mgga_exc_vxc(handle, n, rho, sigma, unused, tau, e, v_rho, v_sigma, unused, v_tau)
    return [e, v_rho, v_sigma, v_tau]
