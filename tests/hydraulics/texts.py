"""The text of a small model whose lines have known numbers."""

TANK, PUMP = "T 40 2 0 10 30 0", "PU R J1 HEAD C"
BASE = f"""[JUNCTIONS]
J1 0 0
J2 10 10
[RESERVOIRS]
R 0
[TANKS]
{TANK}
[PIPES]
P1 J1 T 500 300 120
P2 T J2 500 300 120
[PUMPS]
{PUMP}
[CURVES]
C 30 45
[TIMES]
Duration 24:00
[OPTIONS]
Units LPS
"""


def text(*added, tank=TANK, pump=PUMP):
    return "\n".join((BASE.replace(TANK, tank).replace(PUMP, pump).rstrip(), *added, "[END]\n"))
