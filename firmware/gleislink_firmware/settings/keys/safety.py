KEYS = {
    "watchdog": (True, None),
    "coil_ms": (200, range(20, 5001)),
    "max_coil_ms": (5000, range(100, 163001)),
    "stop_when_pc_vanishes": (False, None),
    "pc_silence_s": (0, range(3601)),
    "save_while_driving": (False, None),
}
