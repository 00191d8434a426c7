"""Stanford Research DS360 low-distortion generator, on its unbalanced output. It does not speak SCPI."""

from instruments.drivers import replies
from instruments.drivers.generator import FunctionGenerator, Quantity
from instruments.drivers.identity import reply_ending
from instruments.errors import PassingFault
from instruments.roles import GeneratorRange
from instruments.spec import Accuracy
from instruments.waveforms import Sine, Square, Waveform

FUNCTIONS: dict[type[Waveform], int] = {Sine: 0, Square: 1}
COMMANDS = {"amplitude": ("AMPL", "VP"), "offset": ("OFFS", ""), "frequency": ("FREQ", "")}
UNBALANCED, HIGH_IMPEDANCE = 0, 3
ERROR_BITS = {4: "an output overflow", 16: "a value out of range", 32: "a syntax error"}


class SrsDS360(FunctionGenerator):
    accuracy = Accuracy(gain=0.0116, linearity=0.002, offset=25e-3, clock=25e-6, distortion=-100.0)
    range = GeneratorRange(
        min_amplitude=10e-6,
        max_amplitude=40.0,
        min_frequency=0.01,
        max_frequency=200e3,
        source_resistance=25.0,
        has_dc=False,
    )
    level_resolution = 1e-6
    frequency_resolution = 0.0051

    def open(self) -> None:
        self.reply_terminator = reply_ending(self.link)
        super().open()

    def check_errors(self) -> None:
        status = int(self.number("*ESR?"))
        if errors := [text for bit, text in ERROR_BITS.items() if status & bit]:
            raise PassingFault(f"The {self.name} reports {' and '.join(errors)}. Check that it can do this.")

    def switch_output(self, on: bool) -> None:
        self._choose("OUTE", int(on))

    def clear_leftovers(self) -> None:
        self._choose("MENA", 0)  # sweeps and bursts
        self.select(Sine)
        self._choose("TERM", HIGH_IMPEDANCE)  # first, since 150 ohm exists only when balanced
        self._choose("OUTM", UNBALANCED)

    def select(self, shape: type[Waveform]) -> None:
        self._choose("FUNC", FUNCTIONS[shape])

    def adjust(self, quantity: Quantity, value: float) -> float:
        if quantity == "duty":
            if value != 50:
                raise self._cannot("a square wave whose duty is not 50 %")
            return value
        command, unit = COMMANDS[quantity]
        self.write(f"{command} {replies.format_number(value)}{unit}")
        return self.number(f"{command}?{unit}")

    def _choose(self, command: str, choice: int) -> None:
        self.write(f"{command} {choice}")
        self.confirm_number(command, choice, relative=0.0)
