"""How Rigol's instruments word their replies."""

from instruments.simulated.twins.scpi import ScpiTwin


class RigolTwin(ScpiTwin):
    no_error = '0,"No error"'

    def format_number(self, value: float) -> str:
        return f"{min(value, 9.9e37):.6E}"

    def report(self, code: int, text: str | None = None) -> None:
        super().report(code, "Undefined header; keyword cannot be found" if code == -113 else text)
