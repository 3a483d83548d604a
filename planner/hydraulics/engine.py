"""Calls the EPANET engine. This is the one adapter: no other module knows the binding.

The engine can crash or hang on a model, so only a child process may open one. Its library is called through
ctypes, which frees the GIL, and lets the search's kernels call it too.
"""

import ctypes
import importlib.util
import os
import tempfile
import threading
from contextlib import chdir
from ctypes import byref, c_double, c_int, c_long, c_void_p
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import Any, Self

from planner.model.errors import InputError, explain_os_error
from planner.model.hydraulics import ModelFile

FIRST_ERROR = 100  # lower codes are warnings
RESET_FLOWS = 10  # only with this flag of initH does a run repeat exactly
LONGEST_ID = 31  # bytes
_KW_PER_HP = 0.7457
_FLOW_UNITS = ("CFS", "GPM", "MGD", "IMGD", "AFD", "LPS", "LPM", "MLD", "CMH", "CMD", "CMS")
_PARSER = threading.Lock()  # it is not thread-safe


# The codes below are those of epanet2_enums.h.
class Node(IntEnum):
    """These are the properties of a node."""

    ELEVATION = 0
    TANKLEVEL = 8  # reads the initial level, but sets the present one too
    DEMAND = 9
    HEAD = 10
    PRESSURE = 11
    TANKDIAM = 17
    MINVOLUME = 18
    VOLCURVE = 19
    MINLEVEL = 20
    MAXLEVEL = 21
    TANKVOLUME = 24
    MAXVOLUME = 25
    CANOVERFLOW = 26
    DEMANDDEFICIT = 27


class Link(IntEnum):
    """These are the properties of a link."""

    INITSTATUS = 4
    INITSETTING = 5
    FLOW = 8
    STATUS = 11
    SETTING = 12
    ENERGY = 13
    LINKPATTERN = 15
    PUMP_STATE = 16
    PUMP_POWER = 18
    PUMP_HCURVE = 19
    PUMP_ECOST = 21
    PUMP_EPAT = 22
    INCONTROL = 23


class Time(IntEnum):
    """These are the time parameters, in seconds."""

    DURATION = 0
    HYDSTEP = 1
    PATTERNSTEP = 3
    PATTERNSTART = 4
    REPORTSTEP = 5
    REPORTSTART = 6
    RULESTEP = 7
    STARTTIME = 10
    HTIME = 11


class Count(IntEnum):
    """These are the things that a model has a number of."""

    NODES = 0
    TANKS = 1  # with the reservoirs
    LINKS = 2
    PATTERNS = 3
    CONTROLS = 5
    RULES = 6


class Option(IntEnum):
    """These are the options of an analysis."""

    ACCURACY = 1
    DEMANDMULT = 4
    GLOBALEFFIC = 8
    GLOBALPRICE = 9
    GLOBALPATTERN = 10
    DEMANDCHARGE = 11
    UNBALANCED = 14
    DAMPLIMIT = 17
    DEMANDPATTERN = 23
    PRESS_UNITS = 25


class EngineError(InputError):
    """The engine has refused a call. `code` is EPANET's number for the error."""

    code = 0


@cache
def library() -> ctypes.CDLL:
    """Return the engine's library, which is the binding's extension module."""
    spec, extra = importlib.util.find_spec("epanet"), "pip install 'pump-planner[epanet]'"
    if spec and any(Path(folder, "toolkit.py").exists() for folder in spec.submodule_search_locations or ()):
        raise InputError(
            "a site with a model needs epanet-plus, which cannot share an environment with owa-epanet;"
            f" run: pip uninstall owa-epanet && {extra}"
        )
    if not (spec and importlib.util.find_spec("epanet_plus")):
        raise InputError(f"a site with a model needs EPANET; install it with: {extra}")
    try:
        return ctypes.CDLL(spec.origin)
    except OSError as error:
        raise InputError(f"cannot load EPANET: {error}") from None


class Engine:
    """An engine holds one open model, in m3/h and metres. One thread at a time may use it.

    Functions are named as in EPANET's toolkit, without "EN_". Indices count from 1.
    The reasons why the engine refuses a model are written to `report`.
    """

    def __init__(self, model: ModelFile, report: Path = Path(os.devnull)) -> None:
        self.handle = c_void_p()
        self._open(model, report)
        self.own_flow_units = _FLOW_UNITS[self.integer("getflowunits")]
        self._own_pressure_units = self.number("getoption", Option.PRESS_UNITS)
        cubic_metres_an_hour, metres = 8, 2.0
        self.call("setreport", b"MESSAGES NO")
        self.call("setstatusreport", 0)
        self.call("setflowunits", cubic_metres_an_hour)
        self.call("setoption", Option.PRESS_UNITS, metres)
        self.call("setqualtype", 0, b"", b"", b"")
        # The engine holds a constant power in horsepower, but in SI units it takes that number for kW.
        for link in range(1, self.integer("getcount", Count.LINKS) + 1):
            power_hp = self.number("getlinkvalue", link, Link.PUMP_POWER)
            if power_hp and not self.number("getlinkvalue", link, Link.PUMP_HCURVE):
                self.call("setlinkvalue", link, Link.PUMP_POWER, power_hp * _KW_PER_HP)

    def _open(self, model: ModelFile, report: Path) -> None:
        with (
            explain_os_error(f"{model.name}: cannot write the engine's temporary copy"),
            _PARSER,
            tempfile.TemporaryDirectory() as folder,
        ):
            (path := Path(folder, "model.inp")).write_text(model.text, "utf-8")
            with chdir(folder):  # it makes and removes three files in the working folder, for their names
                library().EN_createproject(byref(self.handle))
            try:
                self.call("open", bytes(path), bytes(report), b"")
            except EngineError:
                self.call("close")  # or else its memory and its report would stay open
                raise

    def __del__(self) -> None:
        self.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def use_own_units(self) -> None:
        """Go back to the file's units, to read values for a file. No run can follow."""
        self.call("setflowunits", _FLOW_UNITS.index(self.own_flow_units))
        self.call("setoption", Option.PRESS_UNITS, self._own_pressure_units)

    def close(self) -> None:
        """Free the model's memory."""
        if self.handle:
            library().EN_closeH(self.handle)  # deleting the project would leave the solver's memory
            library().EN_deleteproject(self.handle)
            self.handle = c_void_p()

    def call(self, function: str, *arguments: Any) -> int:
        """Call a function, and return its warning's code or 0. A float is passed as a double."""
        passed = [c_double(each) if isinstance(each, float) else each for each in arguments]
        code: int = getattr(library(), f"EN_{function}")(self.handle, *passed)
        if code > FIRST_ERROR:
            text = ctypes.create_string_buffer(256)
            library().EN_geterror(code, text, len(text) - 1)
            error = EngineError(text.value.decode())
            error.code = code
            raise error
        return code

    def number(self, function: str, *arguments: Any) -> float:
        """Return the double that a function gives in its last argument."""
        self.call(function, *arguments, byref(value := c_double()))
        return value.value

    def integer(self, function: str, *arguments: Any) -> int:
        """Return the int that a function gives in its last argument."""
        self.call(function, *arguments, byref(value := c_int()))
        return value.value

    def name(self, function: str, index: int) -> str:
        """Return the ID that a function gives."""
        self.call(function, index, text := ctypes.create_string_buffer(LONGEST_ID + 1))
        return text.value.decode(errors="replace")

    def seconds(self, parameter: Time) -> int:
        """Return a time parameter."""
        self.call("gettimeparam", parameter, byref(value := c_long()))
        return value.value

    def set_seconds(self, parameter: Time, seconds: int) -> None:
        """Set a time parameter."""
        self.call("settimeparam", parameter, c_long(seconds))

    def node_index(self, name: str) -> int:
        """Return the index of the node with this ID."""
        return self.integer("getnodeindex", name.encode())

    def link_index(self, name: str) -> int:
        """Return the index of the link with this ID."""
        return self.integer("getlinkindex", name.encode())

    def solve(self) -> int:
        """Solve the network at the present time, and return the code of a warning or 0."""
        return self.call("runH", byref(c_long()))

    def step(self) -> int:
        """Move the tanks and the time on to the next event, and return the seconds until then."""
        self.call("nextH", byref(seconds := c_long()))
        return seconds.value


def address(function: str) -> int:
    """Return where a function of the engine lies in memory, for a kernel to call it."""
    return ctypes.cast(getattr(library(), f"EN_{function}"), c_void_p).value or 0
