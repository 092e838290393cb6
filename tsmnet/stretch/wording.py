"""How a message names an option: as the command's flag, or as the library's argument."""

from enum import Enum, auto


class Wording(Enum):
    COMMAND = auto()
    LIBRARY = auto()

    def option(self, argument: str) -> str:
        return f"--{argument.replace('_', '-')}" if self is Wording.COMMAND else argument

    def switched_off(self, argument: str) -> str:
        return f"--no-{argument}" if self is Wording.COMMAND else f"{argument}=False"

    def switch_on(self, argument: str) -> str:
        """Advice to use an option that takes no value."""
        return (
            f"add {self.option(argument)}" if self is Wording.COMMAND else f"pass {argument}=True"
        )
