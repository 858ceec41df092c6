"""The interface of every estimator, and what they all do around their fit."""

import time
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from risflow.errors import InputError, hushed
from risflow.estimation import answers, ranges
from risflow.estimation.diagnose import Adviser
from risflow.estimation.findings import Findings, Result, no_findings
from risflow.estimation.holes import missing_samples
from risflow.estimation.measurement import Measurement, compressed, holds_still
from risflow.estimation.priors import CHECK_EVERY
from risflow.estimation.raster import Raster
from risflow.estimation.rehearsal import made_up_subframe
from risflow.estimation.settings import EstimatorSettings
from risflow.inputs import limits
from risflow.kernels.ahead import compile_ahead
from risflow.model.cascade import Answer
from risflow.model.channel import Channel
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.record import Estimate
from risflow.model.redraw import redrawn
from risflow.model.response import BandResponse

if TYPE_CHECKING:
    from risflow.estimation.search.tables import Tables

MAX_MISSING_SHARE = 0.5


class Estimator:
    """Subclass it and write `fit`. The class then works in a notebook, a flowgraph and a study alike."""

    name: ClassVar[str] = ""
    """The record's `method`; if empty, the class's name."""
    can_track: ClassVar[bool] = False
    """Whether `settings.track` means anything to this method."""
    _given_link: LinkSetup | None = None
    _link: LinkSetup
    _calibrated: BandResponse | None = None
    _tables: "Tables | None" = None
    _last: Result | None = None
    _last_measurement: Measurement | None = None  # if the last tensor was fitted in fewer patterns
    _last_channel: Channel | None = None
    _wide: "Estimator | None" = None  # this method with the whole for each unset range
    _stays_wide = False
    _even: "tuple[Raster, Estimator] | None" = None  # this method on the raster under uneven frequencies

    def __init__(self, settings: EstimatorSettings | None = None) -> None:
        self.settings = settings or EstimatorSettings()
        self.method = self.name or type(self).__name__
        if self.settings.track and not self.can_track:
            raise InputError(
                f"track: method {self.method} cannot track; set track = false, or use ml, dlr4dtd or 4dstdce"
            )

    def fit(self, y: np.ndarray, link: LinkSetup) -> Answer:
        """What one tensor says of the channel: `Paths`, a `Channel`, or the cascade on the pilots.

        The cascade is an array (N_BS, N_MS, N_R, K, M), or (N_BS·N_MS, N_R, K, M) as `cascade_channel` orders it. K and
        M may be 1, or left out of the second form, where it is the same for all. Its factors may stand for it: the legs
        `(G, H)`, (N_R, N_BS, K) and (N_MS, N_R, K, M); a list of CP factors, one for each of the four or five axes; or
        TensorLy's `(weights, factors)` and `(core, factors)`.

        Args:
            y: Complex, (N_s·N_b, N_st, K, M). It is finite, not all zero, C-ordered and not to be written to.
            link: The link set-up.
        """
        raise NotImplementedError

    def check(self, link: LinkSetup) -> None:
        """Raise InputError if the settings cannot work on this link. It must be quick."""

    def warm_up(self) -> None:
        """Compile or load the kernels, on a tiny made-up subframe, so that the first real one does not wait."""
        if _is_built_in(self):
            self._compile_ahead()
            y, link = made_up_subframe()
            twin = type(self)(self._made_up_settings(track=self.settings.track))
            with hushed():
                for subframe in range(CHECK_EVERY + 1 if self.settings.track else 1):  # as far as a first check
                    twin.estimate(y, link, subframe=subframe)

    def _compile_ahead(self) -> None:
        features = {"": True, " tracked": self.settings.track, " unsurveyed": self.settings.ris_aoa_rad is None}
        compile_ahead(*(self.name + feature for feature, is_used in features.items() if is_used))

    def _retune(self, **values: float) -> None:
        """Take new values of settings on which no table depends."""
        self.settings = msgspec.structs.replace(self.settings, **values)
        if self._tables is not None:
            self._tables.space.settings = msgspec.structs.replace(self._tables.space.settings, **values)
        for inner in filter(None, (self._wide, self._even and self._even[1])):
            inner._retune(**values)

    def _made_up_settings(self, **settings: Any) -> EstimatorSettings:
        """For a made-up subframe. With a survey, the kernels that search for the BS are never needed."""
        return EstimatorSettings(ris_aoa_rad=None if self.settings.ris_aoa_rad is None else -2.2, **settings)

    def estimate(
        self,
        y: np.ndarray,
        link: LinkSetup,
        *,
        subframe: int = 0,
        time_s: float | None = None,
        missing: np.ndarray | None = None,
    ) -> Estimate:
        """One record for one tensor.

        Args:
            y: The received pilots, complex, (N_s·N_b, N_st, K, M).
            link: The link set-up.
            subframe: The record's number, from 0.
            time_s: The start of the window in seconds; by default `subframe` periods.
            missing: True where samples were lost; it broadcasts to the shape of `y`. A masked array's mask, and any row
                that is all zero, count too.
        """
        if self._last is None:
            self._compile_ahead()
        started = time.perf_counter()
        link, masked = self._corrected(redrawn(link, int(subframe))), np.ma.getmask(y)
        missing = missing_samples(y := as_tensor(y, link), link, missing, masked)
        time_s = subframe * link.subframe_period_s if time_s is None else time_s
        if self._compresses(link) and not _is_mostly_missing(missing):
            record = self._of_measurement(compressed(y, link, missing), int(subframe), float(time_s))
        else:
            record = self._record(y, link, missing, int(subframe), float(time_s), None)
        record.compute_s = time.perf_counter() - started
        return record

    def estimate_powers(self, power_dbm: ArrayLike, link: LinkSetup) -> Estimate:
        """One record for received strengths, which have no phase. Every method fits them as `ml` does.

        `last_channel` is then in √mW, with an arbitrary common phase at each pilot.

        Args:
            power_dbm: Real, (N_st, K) or (N_st,). NaN, or a masked array's mask, marks a missing reading.
            link: The link set-up, with one antenna at each end, one symbol and one slot.
        """
        from risflow.estimation.ml.strengths import estimated

        started = time.perf_counter()
        record, channel = estimated(power_dbm, self._corrected(link), self.settings)
        self._last, self._last_measurement, self._last_channel = Result(record), None, channel
        record.method, record.compute_s = "ml", time.perf_counter() - started
        return record

    def last_channel(self) -> Channel:
        """The whole channel behind the last record: its paths, the dense part and the background.

        It is worked out when first asked for, so the tensor must not have been written to since.
        """
        if (last := self._last) is None:
            raise InputError("last_channel: nothing has been estimated yet")
        if self._last_channel is None:
            if last.findings is None:
                raise InputError(f"Y: there is no channel to be had of these samples ({last.record.reason})")
            findings, few = last.findings(), self._last_measurement
            self._last_channel = self._channel_of(findings if few is None else few.informed(findings))
        times = {"subframe": last.record.subframe, "time_s": last.record.time_s}
        return msgspec.structs.replace(self._last_channel, link=self._link, **times)

    def _channel_of(self, findings: Findings) -> Channel:
        """The one that `fit` gave; else its paths, with the dense part and the background that they leave."""
        from risflow.estimation.ml.dense import channel_of
        from risflow.estimation.parts import as_measured

        return channel_of(findings) if findings.answer is None else as_measured(findings.answer, findings)

    def _corrected(self, link: LinkSetup) -> LinkSetup:
        if link is not self._given_link:
            if self._given_link is None:
                self.settings.doubt_units(link)
            self._given_link, self._link = link, self.settings.corrected(link)
            self._calibrated = self.settings.calibrated_response()
        return self._link

    def _compresses(self, link: LinkSetup) -> bool:
        """A long measurement is fitted in as few patterns as say the same. A user's own method gets it as it is."""
        is_long = link.half_slots > limits.MAX_SHORT_AXIS_LENGTH
        return is_long and holds_still(link, self.settings) and _is_built_in(self)

    def _of_measurement(self, few: Measurement, subframe: int = 0, time_s: float = 0.0) -> Estimate:
        """The record of all the patterns that these, on a corrected link, stand for."""
        y = as_tensor(few.y, few.link)
        missing = missing_samples(y, few.link, few.missing, np.ma.nomask)
        return few.restored(self._record(y, few.link, missing, subframe, time_s, few))

    def _record(
        self,
        y: np.ndarray,
        link: LinkSetup,
        missing: np.ndarray | None,
        subframe: int,
        time_s: float,
        few: Measurement | None,
    ) -> Estimate:
        y = y if missing is None else np.where(missing, 0, y)
        y = y if self._calibrated is None else self._calibrated.undone(y, link)
        if _is_mostly_missing(missing):
            result = Result(Estimate(status="invalid", reason="too_much_missing"))
        else:
            result = self._on_even_pilots(y, link, time_s, missing)
        record, before = result.record, self._last
        record.subframe, record.time_s, record.method, record.relative = subframe, time_s, self.method, link.relative
        self._last, self._last_measurement, self._last_channel = result, few, None
        if result.gives_channel:
            record.channel_error_db = self.last_channel().expected_error_db or None  # 0 dB promises nothing
        if result.left is None:
            return record

        def of_conjugate() -> Estimate:
            return type(self)(self.settings)._on_even_pilots(np.conj(y), link, time_s, missing).record

        self._adviser.advise(result, before, link, self.settings, of_conjugate if _is_built_in(self) else None)
        if result.left.total:  # between its searches a tracker leaves much the same
            held_db = None if result.was_searched or before is None else before.record.channel_error_db
            record.channel_error_db = self.last_channel().expected_error_db if held_db is None else held_db
        return record

    @cached_property
    def _adviser(self) -> Adviser:
        return Adviser()

    def _on_even_pilots(self, y: np.ndarray, link: LinkSetup, time_s: float, missing: np.ndarray | None) -> Result:
        """The link's own, or a raster under its uneven frequencies."""
        if link.frequencies_hz is None:
            return self._in_best_ranges(y, link, time_s, missing)
        if self._even is None or not self._even[0].uneven.same_as(link):
            raster = Raster(link, self.settings)
            self._even = raster, type(self)(raster.settings)
        raster, estimator = self._even
        spread, left_out = raster.spread(y, missing)
        return raster.gathered(estimator._in_best_ranges(spread, raster.link, time_s, left_out), y, missing)

    def _in_best_ranges(self, y: np.ndarray, link: LinkSetup, time_s: float, missing: np.ndarray | None) -> Result:
        """In the paper's ranges where they are unset, or in the whole. A tracker stays there."""
        narrow = None if self._stays_wide else self._result(y, link, time_s, missing)
        if narrow is not None and not self._widen(link, narrow):
            return narrow
        assert self._wide is not None
        wide = self._wide._result(y, link, time_s, missing)
        if narrow is not None and ranges.keeps_narrow(narrow, wide):
            return narrow
        self._stays_wide = self.settings.track
        return wide

    def _widen(self, link: LinkSetup, narrow: Result) -> bool:
        """Whether there are wider ranges to try. A user's own method is run once, with its settings as they are."""
        if not _is_built_in(self) or (settings := ranges.wider_settings(self.settings, link, narrow)) is None:
            return False
        if self._wide is None or self._wide.settings != settings:
            self._wide = type(self)(settings)
        try:
            self._wide.check(link)
        except InputError:  # the grids would be too large
            return False
        return True

    def _result(self, y: np.ndarray, link: LinkSetup, time_s: float, missing: np.ndarray | None) -> Result:
        """What `fit` says of the tensor."""
        if unfit := self._unfit(y, link):
            return unfit
        given = y if _is_built_in(self) else y.copy()  # the samples are needed again
        if missing is None:
            answer = answers.checked(self.fit(given, link), link)
        else:
            answer = answers.around_holes(self.fit, self._first_fit, given, link, missing)
        return self._weighed(y, link, missing, answer)

    def _weighed(self, y: np.ndarray, link: LinkSetup, missing: np.ndarray | None, answer: Paths | Channel) -> Result:
        """The answer's paths, weighed by the same evidence as those of `ml`."""
        from risflow.estimation.ml.method import outcome_of
        from risflow.estimation.search.tables import tables_for

        if not answers.is_finite(paths := answers.paths_in(answer)):
            return Result(Estimate(status="poor_fit", reason="misfit"), partial(no_findings, y, link, self.settings))
        if isinstance(answer, Channel) and not len(paths):
            result = self._without_paths(y, link, missing)
        else:
            self._tables = tables_for(link, self.settings, self._tables)
            result = outcome_of(self._tables, y, missing, paths).result(y, missing)
        return result.answered_by(answer) if isinstance(answer, Channel) else result

    def _unfit(self, y: np.ndarray, link: LinkSetup) -> Result | None:
        """The result for samples that no method is asked to fit."""
        if not np.isfinite(y.view(y.real.dtype)).all():
            return Result(Estimate(status="invalid", reason="not_finite"))
        return None if y.any() else self._silence(y, link)

    def _without_paths(self, y: np.ndarray, link: LinkSetup, missing: np.ndarray | None) -> Result:
        record = Estimate(status="poor_fit", reason="no_paths")
        return Result(record, partial(no_findings, y, link, self.settings, missing))

    def _silence(self, y: np.ndarray, link: LinkSetup) -> Result:
        return Result(Estimate(status="no_signal", reason="silence"), partial(no_findings, y, link, self.settings))

    def _first_fit(self, y: np.ndarray, link: LinkSetup, missing: np.ndarray) -> Answer:
        """The one from which the holes are first filled."""
        return self.fit(y, link)


class WithoutPaths(Estimator):
    """Leaves all to the dense part."""

    def _result(self, y: np.ndarray, link: LinkSetup, time_s: float, missing: np.ndarray | None) -> Result:
        return self._unfit(y, link) or self._without_paths(y, link, missing)


def gives_channel(estimator: Estimator) -> bool:
    """Whether its last answer was `last_channel`, and not the record's paths."""
    return estimator._last is not None and estimator._last.gives_channel


def record_of_measurement(estimator: Estimator, few: Measurement) -> Estimate:
    """As `estimate`, for patterns that were compressed as they were read."""
    started = time.perf_counter()
    record = estimator._of_measurement(few._replace(link=estimator._corrected(few.link)))
    record.compute_s = time.perf_counter() - started
    return record


def _is_built_in(estimator: Estimator) -> bool:
    return type(estimator).__module__.startswith("risflow.")


def _is_mostly_missing(missing: np.ndarray | None) -> bool:
    return missing is not None and bool(np.count_nonzero(missing) > MAX_MISSING_SHARE * missing.size)


def as_tensor(y: np.ndarray, link: LinkSetup) -> np.ndarray:
    """Complex and in C order; InputError unless it has the link's shape."""
    y = np.asarray(y)
    if y.shape != link.tensor_shape:
        raise InputError(f"Y: expected shape {link.tensor_shape} (N_s·N_b, N_st, K, M), got {y.shape}")
    if y.dtype == np.complex64 and y.flags.c_contiguous and y.flags.aligned:
        return y
    if y.dtype.kind not in "iufc":
        raise InputError(f"Y: expected numbers, got {y.dtype}")
    single = y.dtype.kind == "c" and y.dtype.itemsize == 8
    return np.require(y, np.complex64 if single else np.complex128, ["C", "A"])
