"""The DiMAX's numbers that a station driver needs without loading the message table."""

from gleislink.viper import const

# Headers of commands, which the station also reflects from its handhelds.
GO = const(0x10)
TRACK_OFF = const(0x11)
STOP_ALL = const(0x12)
READ_VEHICLE = const(0x16)
TURNOUT = const(0x4A)
FEEDBACK = const(0x4B)
WRITE_REGISTER = const(0x54)
READ_CV = const(0x56)
DRIVE = const(0x61)
FUNCTION = const(0x62)
ANNOUNCE = const(0x64)
WRITE_CV = const(0x75)
CONFIGURE = const(0x85)
WRITE_CV_ON_MAIN = const(0xB5)
INTERFACE = const(0xB8)

# Headers of the station's own messages.
STATUS = const(0x00)
COMPLAINT = const(0x20)
ANNOUNCE_ANSWER = const(0x40)
LOGGED_OFF = const(0x60)
PROGRAMMING_ANSWER = const(0x80)

PC_DEVICE = const(100)
MAX_ADDRESS = const(10239)
MAX_TURNOUT = const(2048)

UNKNOWN_ADDRESS = const(1)
REFUSALS = (
    "too many locomotives are active",
    "the address is unknown",
    "another device holds it",
    "the locomotive list is full",
    "the device holds more than five locomotives",
)

SUCCESS = const(4)
_RESULTS = (
    "no decoder answered",
    "short circuit on the programming track",
    "foreign voltage on the programming track",
)

# By step mode: 14, 28 and "128" steps.
STEPS = (14, 28, 126)
STOPS_OF_28_STEPS = const(3)  # values of the speed field, above 0, that come before step 1
STOPS_OF_OTHER_STEPS = const(1)
_STEP_OFFSETS = (STOPS_OF_OTHER_STEPS, STOPS_OF_28_STEPS, STOPS_OF_OTHER_STEPS)
EMERGENCY_SPEEDS = (1, 2, 1)


def refusal_text(reason: int) -> str:
    return REFUSALS[reason] if reason < len(REFUSALS) else "reason %d" % reason


def result_text(result: int) -> str:
    if result == SUCCESS:
        return "done"
    return _RESULTS[result] if result < len(_RESULTS) else "result %d" % result


def speed_of_step(step: int, step_mode: int) -> int:
    """The drive command's speed field, whose lowest values are stops."""
    return step + _STEP_OFFSETS[step_mode] if step else 0


def step_of_speed(speed: int, step_mode: int) -> int:
    step, highest = speed - _STEP_OFFSETS[step_mode], STEPS[step_mode]
    return 0 if step < 0 else step if step < highest else highest  # min() is slow on a board
