"""The BS: NOMA subframes, x = √ι·x₁ + √(1−ι)·x₂ with 4-QAM x₁ and x₂.

out: Grid    sent: Symbols
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar

import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.inputs.limits import MAX_MESSAGE_BYTES
from risflow.inputs.parameters import refuse_changed
from risflow.kernels.qam import place_data
from risflow.messages import Grid, Stream, Symbols
from risflow.model.frame import Layout, data_subcarriers
from risflow.model.link import LinkSetup
from risflow.model.link_settings import LinkSettings
from risflow.model.noma import dmrs_sequence, draw_symbol_numbers, pilot_grid, superpose
from risflow.runtime import Live, Port, Source


class NomaSource(Source):
    """Sends subframes of superposed 4-QAM pilots, and user data on the other subcarriers when asked."""

    outputs: ClassVar = {
        "out": Port(Grid, "Subframes, before the precoder"),
        "sent": Port(Symbols, "The user data, to count errors against", optional=True),
    }

    class Params(LinkSettings, frozen=True, kw_only=True):
        link_file: Annotated[
            str | None,
            Meta(description="A capture or link file whose set-up is used in place of the dimensions above"),
        ] = None
        redraw: Annotated[
            bool, Meta(description="Draw new beams and RIS patterns for every subframe, so that a tracker sees more")
        ] = False
        paced: Live[Annotated[bool, Meta(description="Send in real time, not as fast as the graph takes it")]] = False
        data: Annotated[bool, Meta(description="Send user data on the subcarriers without pilots")] = False
        data_power_db: Annotated[
            float, Meta(ge=-200, le=200, description="Power of the one data stream against one stream's pilots")
        ] = 0.0
        training_share: Annotated[
            float, Meta(ge=1e-3, le=1, description="Share of training subframes; a controller steers the others")
        ] = 1.0
        dmrs_period_symbols: Annotated[
            int,
            Meta(ge=0, description="One in so many steered OFDM symbols is a reference for the equaliser; 0 for none"),
        ] = 0

    def make_link(self) -> LinkSetup:
        """The link set-up of the whole run. Override it to send a set-up of your own."""
        if self.params.link_file is None:
            return self.params.draw(np.random.default_rng(self.context.seed))
        from risflow.formats.captures import read_link

        given = (name for name in LinkSettings.__struct_fields__ if name != "power_share")
        refuse_changed(self.params, LinkSettings(), given, "beside link_file, which gives the whole set-up")
        return read_link(self.context.find(self.params.link_file))

    def check(self, streams: Mapping[str, Any]) -> dict[str, Stream]:
        params, self.link = self.params, self.make_link()
        if params.redraw:
            self.link = replace(self.link, redraw_seed=self.context.seed % 2**31)
        self.layout = Layout(
            data=params.data,
            training_share=params.training_share,
            power_share=params.power_share,
            data_amplitude=10 ** (params.data_power_db / 20),
            dmrs_period_symbols=params.dmrs_period_symbols,
        )
        if period := params.dmrs_period_symbols:
            if params.training_share == 1:
                raise InputError("dmrs_period_symbols: no subframe is steered; set training_share below 1")
            if (slot := self.link.half_slots * self.link.symbols) % period or period == 1:
                raise InputError(
                    f"dmrs_period_symbols: expected 0, or a divisor above 1 of a slot's {slot} symbols, got {period}"
                )
        if params.training_share < 1 and not params.data:
            raise InputError("training_share: steered subframes carry user data; set data = true")
        if params.data and self.link.pilots == self.link.subcarriers:
            raise InputError("data: the pilots leave no subcarrier free; lower pilots or raise subcarriers")
        if (size := 8 * self.layout.samples(self.link)) > MAX_MESSAGE_BYTES // 2:
            raise InputError(f"data: a subframe of {size} bytes is past the limit of {MAX_MESSAGE_BYTES // 2}")
        return dict.fromkeys(self.outputs, Stream(link=self.link, layout=self.layout))

    def start(self) -> None:
        self.change(self.params)
        self._pilots = pilot_grid(self.link, self.layout)
        self._rng = np.random.default_rng([self.context.seed, 1])
        self._subframe = 0
        if (layout := self.layout).data:
            self._points = (layout.data_amplitude * superpose(np.indices((4, 4)), layout.power_share)).astype(
                np.complex64
            )
            self._places = data_subcarriers(self.link) - 1
            self._with_data(draw_symbol_numbers(self.link, np.random.default_rng(0)))  # loads the kernel

    def _with_data(self, numbers: np.ndarray) -> np.ndarray:
        """A subframe. The link has rank one, so the data take the first stream, and a steered subframe has no other."""
        layout, places = self.layout, self._places
        pilots = np.ascontiguousarray(self._pilots[0, 0, :, : None if layout.training_share == 1 else 1])
        grid = self.new_array((*numbers.shape[1:3], *pilots.shape), np.complex64)
        rows = grid.reshape(-1, *pilots.shape[1:])
        place_data(numbers.reshape(2, len(rows), -1), self._points, places, pilots, rows)
        if layout.dmrs_period_symbols:
            rows[layout.dmrs_symbols, 0, places] = layout.data_amplitude * dmrs_sequence(len(places))
        return grid

    def change(self, params: Params) -> None:
        self.period_s = self.link.subframe_period_s if params.paced else None

    def produce(self) -> int:
        symbols, send = self._pilots, self.emit
        if self.layout.carries_data(self._subframe):
            numbers = draw_symbol_numbers(self.link, self._rng)
            symbols, send = self._with_data(numbers), self.hand_over
            self.emit(Symbols(subframe=self._subframe, numbers=numbers), "sent")
        send(Grid(link=self.link, layout=self.layout, subframe=self._subframe, symbols=symbols))
        self._subframe += 1
        return 1
