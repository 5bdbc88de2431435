"""The dispersion relation: the rightmost root of each spatial mode at the reference equilibrium."""

import math
from typing import Any

import numpy as np
import xarray as xr

from spatialnpz._analysis.results import FREQUENCY, Variables, labelled, steady_quantities
from spatialnpz._analysis.spectrum.characteristic import Characteristic
from spatialnpz._analysis.spectrum.linearisation import Linearisation
from spatialnpz._analysis.spectrum.rightmost_roots import Spectrum, find_roots
from spatialnpz._analysis.spectrum.root_bounds import height
from spatialnpz._analysis.spectrum.wavenumbers import stable_beyond, survey
from spatialnpz._analysis.uniform import require_mode_count, require_uniform
from spatialnpz._equilibria.reference import reference_state
from spatialnpz._errors import ComputationError
from spatialnpz._files.format import COMPLETE, FAILED
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.runfile.setup import Source, problem_of
from spatialnpz._model.units import units_inverse
from spatialnpz._progress import progress
from spatialnpz._storage.attributes import warn

from .equilibria import branch_point_warning, fold_warning

_MAX_MODES = 10_000  # the limit on the argument `modes`, since each needs a search for roots
_LEADING_ROOTS = 6  # the number of roots that the dataset keeps for each mode
_CURVE_SAMPLES = 600  # points on the curve det Δ(iR), enough to draw it smoothly


def dispersion(setup: Source, modes: int = 8, *, check: bool = False) -> xr.Dataset:
    """How fast a small perturbation exp(σt) cos(κx) of the reference equilibrium grows, for each mode.

    Parameters
    ----------
    setup : Setup, str, path, dict or Dataset
        Anything that `load` takes.
    modes : int, default 8
        How many of the lowest wavenumbers κ to solve for. A well-mixed model has one.
    check : bool, default False
        Also perturb each mode in the nonlinear solver, for `measured_growth_rate` and `measured_frequency`.

    Returns
    -------
    xarray.Dataset
        Along `mode`, the rightmost root σ of det Δ(σ, κ) = 0 as `growth_rate` and `frequency`, and the
        number of `unstable_roots`. The attribute `all_modes_stable` speaks for every mode of the domain,
        not only those listed.

    Raises
    ------
    InputError
        If an argument is at fault, the model is forced, or no one equilibrium is the reference.
    ComputationError
        If roots cannot be found, or a measured one is off by more than 1e-4. The dataset is its `partial`.

    Examples
    --------
    >>> dispersion("gourley-ruan", modes=4).growth_rate.values
    """
    problem = require_uniform(problem_of(setup))
    require_mode_count(modes, _MAX_MODES)
    result = _Dispersion(problem, int(modes))
    try:
        result.solve()
        if check:
            result.check()
    except ComputationError as error:
        raise ComputationError(str(error), result.dataset(FAILED + str(error))) from None
    warn(result.doubts)
    return result.dataset(COMPLETE)


class _Dispersion:
    """The results of `dispersion` so far, kept so that a failure can still return a partial dataset."""

    def __init__(self, problem: Problem, count: int) -> None:
        self.problem = problem
        self.state = reference_state(problem)
        self.linearisation = Linearisation(problem, self.state)
        self.modes = problem.domain.lowest_modes(count)
        self.spectra: list[Spectrum] = []
        self.curves: list[tuple[np.ndarray, np.ndarray]] = []
        self.measured: list[tuple[complex, str]] = []
        self.details: dict[str, Any] = {"all_modes_stable": "unknown"}
        self.doubts: list[str] = []

    def solve(self) -> None:
        """Find the leading roots of each listed mode, then decide whether all the domain's modes decay."""
        if not self.linearisation.steady.is_smooth(self.state, self.problem.parameters):
            raise ComputationError("The rates have no derivative at the equilibrium, so it has no spectrum.")
        with progress("roots") as report:
            for index, (wavenumber, _) in enumerate(self.modes):
                function = self.linearisation.mode(wavenumber**2)
                try:
                    self.spectra.append(find_roots(function, wanted=_LEADING_ROOTS))
                except ComputationError as error:
                    raise ComputationError(f"Mode {index}: {error}") from None
                self.curves.append(_nyquist_curve(function, self.spectra[-1]))
                report((index + 1) / len(self.modes))
        self.doubts += branch_point_warning("mode", self.spectra)
        self.doubts += fold_warning("The equilibrium", self.problem, self.state)
        self._test_all_modes()

    def _test_all_modes(self) -> None:
        stable: bool | None = all(spectrum.stable for spectrum in self.spectra)
        if self.problem.domain.axes:
            self.details["stable_beyond_wavenumber"] = beyond = stable_beyond(self.linearisation)
            if stable:
                found = survey(self.linearisation, self.problem.domain, beyond)
                stable = found.stable
                self.doubts += found.doubts
                if stable is False:
                    self.details["first_unstable_wavenumber"] = found.wavenumber
        self.details["all_modes_stable"] = {True: "yes", False: "no", None: "unknown"}[stable]

    def check(self) -> None:
        """Measure each mode's rightmost root in the nonlinear solver, and raise if any disagrees."""
        from .growth_check import TOLERANCE, agrees, measure

        predicted = [spectrum.rightmost for spectrum in self.spectra]
        self.measured = [(complex(math.nan, math.nan), "")] * len(predicted)
        mismatches = []
        with progress("check") as report:
            for index, (mode, root) in enumerate(zip(self.modes, predicted, strict=True)):
                if math.isnan(root.real):
                    self.doubts.append(f"Mode {index} has no root to check.")
                    continue
                faster = [other.real for other in predicted if mode[0] and other.real > root.real]
                found, start, reliable = measure(self.problem, self.state, mode, root, max([0.0, *faster]))
                if agrees(found, root):
                    self.measured[index] = found, start
                elif reliable:
                    self.measured[index] = found, start
                    mismatches.append(f"mode {index} has the root {root:.6g}, but {found:.6g} was measured")
                else:
                    self.doubts.append(f"Mode {index} is unchecked: no run gave a signal that could be read.")
                report((index + 1) / len(predicted))
        if mismatches:
            listed = "; ".join(mismatches[:5])
            raise ComputationError(f"The check disagrees by more than {TOLERANCE:g}: {listed}.")

    def dataset(self, status: str) -> xr.Dataset:
        """Return the dataset of the modes that are solved so far."""
        count, domain, table = len(self.spectra), self.problem.domain, Variables()
        roots = np.full((count, _LEADING_ROOTS), complex(math.nan, math.nan))
        for row, spectrum in zip(roots, self.spectra, strict=True):
            row[: len(spectrum.roots)] = spectrum.roots[:_LEADING_ROOTS]
        frequencies, curves = np.reshape(self.curves, (count, 2, _CURVE_SAMPLES)).swapaxes(0, 1)
        wavenumbers, unstable = [mode[0] for mode in self.modes[:count]], [s.unstable for s in self.spectra]
        add, by_root, by_sample = table.add, ("mode", "root"), ("mode", "sample")
        add("mode", "mode", range(count), int, "mode, by rising wavenumber")
        add("wavenumber", "mode", wavenumbers, float, "wavenumber", units_inverse(domain.units))
        add("growth_rate", "mode", roots[:, 0].real, float, "growth rate", FREQUENCY)
        add("frequency", "mode", roots[:, 0].imag, float, "angular frequency", FREQUENCY)
        add("unstable_roots", "mode", unstable, int, "number of roots with a positive real part")
        add("root_real", by_root, roots.real, float, "real part of the root", FREQUENCY)
        add("root_imag", by_root, roots.imag, float, "imaginary part of the root", FREQUENCY)
        add("curve_frequency", by_sample, frequencies.real, float, "R, along the imaginary axis", FREQUENCY)
        curve = "the characteristic function at iR"
        add("curve_real", by_sample, curves.real, float, f"real part of {curve}")
        add("curve_imag", by_sample, curves.imag, float, f"imaginary part of {curve}")
        if any(spectrum.min_real > -math.inf for spectrum in self.spectra):
            meaning = "branch point of a gamma kernel, past which no root is sought"
            add("branch_point", "mode", [s.min_real for s in self.spectra], float, meaning, FREQUENCY)
        if self.measured:
            found, starts = (np.array(part) for part in zip(*self.measured, strict=True))
            how = "measured in the nonlinear solver"
            add("measured_growth_rate", "mode", found.real, float, f"growth rate {how}", FREQUENCY)
            add("measured_frequency", "mode", found.imag, float, f"angular frequency {how}", FREQUENCY)
            add("measured_from", "mode", starts, object, "start of the run that was measured")
        for position, axis in enumerate(domain.axes if len(domain.axes) > 1 else ()):
            waves = [mode[1][position] for mode in self.modes[:count]]
            add(f"index_{axis}", "mode", waves, int, f"half waves along {axis}")
        for name, value, labels in steady_quantities(self.problem, self.state):
            long_name = f"{labels['long_name']} at equilibrium"
            table.add_users(f"{name}_eq", (), value, labels | {"long_name": long_name})
        return labelled(table.dataset(), self.problem, "dispersion", status, self.doubts, **self.details)


def _nyquist_curve(function: Characteristic, spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies R and det Δ(iR), up to where its winding ends.

    The leading roots' frequencies are included, since there the curve passes closest to the origin.
    """
    function = function.essential
    top = max(1.5 * float(height(function, 0.0)), 2 * float(function.rate_scale))
    closest = spectrum.roots.imag[spectrum.roots.imag < top][:_LEADING_ROOTS]
    frequencies = np.sort(np.append(top * np.linspace(0, 1, _CURVE_SAMPLES - len(closest)) ** 2, closest))
    return frequencies, function(1j * frequencies)
