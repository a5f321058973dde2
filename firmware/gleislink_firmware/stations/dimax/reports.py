"""What a DiMAX tells of its locomotives, and reflects from its handhelds."""

from gleislink.cs2 import record
from gleislink.dimax import codes
from gleislink.dimax.framing import Framer
from gleislink.viper import const, micropython
from gleislink_firmware.hub.layout import POWER_HALTED, POWER_OFF, POWER_ON
from gleislink_firmware.stations.mirror import AS_MM, address_of
from gleislink_firmware.stations.serial_station import SerialStation

TYPE_CHECKING = False
if TYPE_CHECKING:
    from gleislink_firmware.context import Context
    from gleislink_firmware.stations.dimax.feedback import Feedback
    from gleislink_firmware.stations.mirror import Locomotive

BAUD = const(57_600)
FORWARD = const(0x80)
LIGHT = const(0x80)
FUNCTION_ON = const(0x20)
OUTPUT_ON = const(0x02)
ADDRESS_MASK = const(0x3FFF)
TRACK_STATES = (POWER_ON, POWER_OFF, POWER_HALTED, POWER_OFF)  # by status, and by command

# A locomotive's `modes` are its configuration, and its picture << 8.
MOTOROLA = const(0x08)
STEP_MODE = const(0x03)
_CONFIGURATION = const(0x0F)
_FINEST_MODE = const(2)
_HIGHEST_COARSE_SPEED = const(31)
_GRANTED_FUNCTIONS = const(0x1FFFF)


class DimaxReports(SerialStation):
    shares_addresses = True

    def __init__(self, context: "Context") -> None:
        super().__init__(context, Framer(), BAUD)
        self.default_steps = min(context.settings["dimax.speed_steps"], 126)
        self.held: dict[int, int] = {}  # by address, when each that we hold was last used
        self.feedback: Feedback | None = None
        self._highest_speed: int = context.settings["dimax.highest_speed"]

    def locomotive_at(self, address: int, configuration: int) -> "Locomotive | None":
        """A Motorola one is told of by that Loc-ID, whatever else clients call it."""
        is_motorola = configuration & MOTOROLA and address_of(address)
        found = not is_motorola and self.locomotives.get(address)
        found = found or self.locomotive(address if is_motorola else record.DCC_LOCO + address)
        if not found:
            self.hub.log.add("DiMAX: cannot follow locomotive %d" % address)
        return found

    def may_forget(self, locomotive: "Locomotive") -> bool:
        is_held = locomotive.loc_id & ADDRESS_MASK in self.held
        return not is_held and SerialStation.may_forget(self, locomotive)

    def speed_field(self, steps: int, step: int) -> int:
        return min(codes.speed_of_step(step, codes.STEPS.index(steps)), self._highest_speed)

    def note_configuration(self, locomotive: "Locomotive", setup: int, picture: int) -> None:
        locomotive.modes = picture << 8 | setup & _CONFIGURATION
        self.note_steps(locomotive, codes.STEPS[min(setup & STEP_MODE, _FINEST_MODE)])

    @micropython.native
    def note_speed(self, locomotive: "Locomotive", data: int, functions: int) -> None:
        field, steps = data & ~FORWARD, locomotive.steps
        if field > _HIGHEST_COARSE_SPEED and steps != 126:
            steps = 126
            self.note_steps(locomotive, steps)
        # As codes.step_of_speed(), but a call is slow.
        step = field - (codes.STOPS_OF_28_STEPS if steps == 28 else codes.STOPS_OF_OTHER_STEPS)
        step = 0 if step < 0 else step if step < steps else steps
        if field == self._highest_speed and locomotive.step > step:  # the top steps are alike
            step = locomotive.step
        self.note(locomotive, step, data >= FORWARD, functions)

    def note_grant(self, locomotive: "Locomotive", frame: bytearray) -> None:
        functions = (frame[8] << 8 | frame[9]) << 1 | frame[5] >> 7
        self.note_speed(
            locomotive, frame[7], locomotive.functions & ~_GRANTED_FUNCTIONS | functions
        )

    def note_command(self, frame: "bytes | bytearray") -> None:
        """Somebody else's, or a request of our own."""
        header = frame[0]
        if header <= codes.STOP_ALL:
            if header >= codes.GO:
                self.note_track(TRACK_STATES[header - codes.GO])
            return
        word = (frame[2] << 8 | frame[3]) & ADDRESS_MASK if len(frame) > 3 else 0
        if header == codes.DRIVE:
            if locomotive := self.locomotives.get(word) or self.locomotive_at(word, 0):
                self.note_speed(locomotive, frame[4], locomotive.functions)
        elif header == codes.FUNCTION:
            if locomotive := self.locomotive_at(word, 0):
                bit = 1 << (frame[4] & 0x1F)
                is_on = frame[4] & (FUNCTION_ON if bit > 1 else LIGHT)
                locomotive.functions = locomotive.functions & ~bit | (bit if is_on else 0)
                self.show(locomotive)
        elif header == codes.CONFIGURE:
            if locomotive := self.locomotive_at(word, frame[4]):
                self.note_configuration(locomotive, frame[4], frame[5])
        elif header == codes.TURNOUT and 0 < word >> 2 <= codes.MAX_TURNOUT:
            loc_id = (
                record.MM_ACCESSORY if self.accessory_ranges == AS_MM else record.DCC_ACCESSORY
            )
            loc_id += (word >> 2) - 1
            if word & OUTPUT_ON:
                self.note_coil(loc_id, word & 1 ^ self.inverted, True)
            self.note_coil(loc_id, word & 1 ^ self.inverted, False)  # it need not send this
        elif header == codes.FEEDBACK:
            if not self.feedback:
                from gleislink_firmware.stations.dimax.feedback import Feedback

                self.feedback = Feedback(self)
            self.feedback.note(word)
