"""Any board that BrainFlow reads. It gives input-referred microvolts, whatever the board's gain."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from instruments.boards.arrivals import Arrivals
from instruments.boards.frames import Damaged, check_counters
from instruments.clock import Clock
from instruments.errors import PassingFault, UsageError, nearest
from instruments.links import Link
from instruments.quantities import patched
from instruments.roles import Action, Board, Converter, Digitizer, Request, Trace
from instruments.spec import Accuracy, BoardSpec

NOT_HARDWARE = ("SYNTHETIC_BOARD", "PLAYBACK_FILE_BOARD")
OWN_OPTIONS = ("board", "sinc_order", "counter_modulus", "counter_step")
RAIL = 10.0  # input-referred volts, where the bench file gives no `output_range`
STALE = 0.3  # seconds after a start in which what the last stream left in the port has come
POLL, TIMEOUT = 0.02, 5.0


class BrainFlowBoard(Board):
    outputs = ("signal",)

    def __init__(self, spec: BoardSpec, link: Callable[[], Link], clock: Clock, digitizer: Digitizer | None) -> None:
        try:
            from brainflow import board_shim
        except ImportError:
            raise UsageError(
                'A BrainFlow board needs an extra. In the labbench clone, run: pip install ".[brainflow]"'
            ) from None
        self._library = board_shim
        self._spec = spec
        self._clock = clock
        self._id = self._board_id("board")
        self._parameters = self._input_parameters()
        source = self._board_id("master_board") if "master_board" in spec.options else self._id
        with self._errors(UsageError, "cannot describe the board; playback and streaming need `master_board`"):
            board_shim.BoardShim.disable_board_logger()
            description = board_shim.BoardShim.get_board_descr(source.value)
            self._rows = board_shim.BoardShim.get_exg_channels(source.value)
        self._counter_row = description.get("package_num_channel")
        self._step = self._number("counter_step", 2 if "DAISY" in source.name and "WIFI" not in source.name else 1)
        self._modulus = self._number("counter_modulus", 256)
        self._order = self._number("sinc_order", 0)
        self._session: Any = None
        self._sent: dict[str, str] = {}
        self._gains: dict[str, float] = {}
        self.identity = f"BrainFlow {self._id.name}" + ", SIMULATED" * (self._id.name in NOT_HARDWARE)
        self.channels = tuple(str(number + 1) for number in range(len(self._rows)))
        self.max_rate = float(description["sampling_rate"])
        self.accuracy = patched(Accuracy(clock=0.025), spec.accuracy)

    def open(self) -> None:
        self.close()
        with self._errors(PassingFault, "cannot connect; check the board's power, its `port` and its `options`"):
            session = self._library.BoardShim(self._id.value, self._parameters)
            session.prepare_session()
        self._session, self._sent = session, {}

    def close(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            with contextlib.suppress(self._library.BrainFlowError):
                session.release_session()

    def make_safe(self) -> None:
        """It streams only within `acquire`."""

    def forget_modes(self) -> None:
        self._sent.clear()

    def set_modes(self, modes: Mapping[str, str]) -> None:
        for name, value in modes.items():
            setting = self._spec.modes[name].settings[value]
            self._gains[name] = setting.gain or 1.0
            if setting.command and self._sent.get(name) != setting.command:
                with self._errors(PassingFault, f"cannot send '{setting.command}'; check the board file's commands"):
                    reply = self._session.config_board(setting.command)
                if "Failure" in reply:  # BrainFlow does not raise for these
                    raise PassingFault(f"The board answered '{setting.command}' with {reply[:80]!r}.")
                self._sent[name] = setting.command

    def acquire(self, request: Request, actions: Sequence[Action] = ()) -> Trace:
        rate, gain = self.max_rate, math.prod(self._gains.values())
        rows = [self._rows[self.channels.index(channel)] for channel in request.channels]
        samples = np.empty((len(rows), max(round(request.duration * rate), 2)))
        with self._errors(PassingFault, "lost the board; check its power and its link"):
            self._session.start_stream(round(60 * rate))
            try:
                marks = self._collect(samples, rows, list(actions))
            except Damaged as damage:
                raise PassingFault(
                    f"The board's stream is damaged: {damage}. Check its battery and its link. If it always is, "
                    "set `counter_modulus` and `counter_step` in its options."
                ) from damage
            finally:
                self._session.stop_stream()
        samples *= 1e-6 * gain
        low, high = self._spec.output_range or (-RAIL * gain, RAIL * gain)
        aperture = 1 / rate if self._order else 0.0
        converter = Converter(low=low, high=high, aperture=aperture, order=max(self._order, 1), on_chip=True)
        return Trace(samples, rate, converter, marks=tuple(marks))

    def _collect(self, samples: NDArray[np.float64], rows: list[int], actions: list[Action]) -> list[float]:
        counted = self._counter_row is not None and self._modulus > 1
        cycle = self._modulus // self._step if counted else 1
        arrivals = Arrivals(self._clock, self.max_rate, cycle, self.accuracy.clock)
        counters, marks = np.zeros(0, np.int64), []
        self._clock.sleep(STALE)
        self._session.get_board_data()
        filled, heard = 0, self._clock.now()
        while filled < samples.shape[1]:
            self._clock.sleep(POLL)
            data = self._session.get_board_data()
            if not data.shape[1]:
                if self._clock.now() - heard > TIMEOUT:
                    raise Damaged(f"nothing came for {TIMEOUT:g} s")
                continue
            heard, start, filled = self._clock.now(), filled, filled + data.shape[1]
            arrivals.note(filled)
            fresh = data[:, : samples.shape[1] - start]
            samples[:, start : start + fresh.shape[1]] = fresh[rows]
            if counted:
                counters = np.append(counters[-1:], fresh[self._counter_row].astype(np.int64))
                check_counters(counters, self._modulus, self._step)
            while actions and filled >= min(actions[0][0] * self.max_rate, samples.shape[1]):
                marks.append(filled / self.max_rate)
                actions.pop(0)[1]()
        arrivals.note(filled + self._session.get_board_data_count())
        arrivals.check()
        return marks

    def _board_id(self, option: str) -> Any:
        ids = {board.name.removesuffix("_BOARD").lower(): board for board in self._library.BoardIds}
        given = str(self._spec.options.get(option, "")).lower().removesuffix("_board")
        found = next((board for name, board in ids.items() if given in (name, str(board.value))), None)
        if found is None:
            raise UsageError(
                f"BrainFlow has no board '{given}'. Give its name or number as `{option}` under [board.options]. "
                + nearest(given, ids)
            )
        return found

    def _input_parameters(self) -> Any:
        parameters = self._library.BrainFlowInputParams()
        parameters.serial_port = self._spec.port or ""
        for name, value in self._spec.options.items():
            if name == "master_board":
                parameters.master_board = self._board_id(name).value
            elif name in vars(parameters):
                is_text = isinstance(getattr(parameters, name), str)
                setattr(parameters, name, str(value) if is_text else self._number(name, 0))
            elif name not in OWN_OPTIONS:
                valid = [*OWN_OPTIONS, *vars(parameters)]
                raise UsageError(f"A BrainFlow board has no option '{name}'. {nearest(name, valid)}")
        return parameters

    def _number(self, option: str, default: int) -> int:
        value, least = self._spec.options.get(option, default), int(option == "counter_step")
        if type(value) is not int or value < least:
            raise UsageError(f"[board.options] {option} = {value!r} must be a whole number from {least} up.")
        return value

    @contextlib.contextmanager
    def _errors(self, kind: type[Exception], problem: str) -> Iterator[None]:
        try:
            yield
        except (self._library.BrainFlowError, OSError) as error:
            raise kind(f"BrainFlow {problem} ({error}).") from error
