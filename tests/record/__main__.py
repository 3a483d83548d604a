"""Compare today's behaviour with the record, or write the record anew.

    PLANNER_REFERENCE_DATA=FOLDER python -m tests.record [--write] [PART ...]

A change that should alter nothing must leave every part as it is. One that alters plans or the search on
purpose writes the record anew, and the diff shows what it did.
"""

import argparse
import sys

from tests.record.parts import PARTS, differences, observe, recorded, write


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--write", action="store_true", help="replace the record")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; all by default")
    arguments, changed = parser.parse_args(), False
    for part in arguments.parts or PARTS:
        observed = observe(part)
        if arguments.write:
            write(part, observed)
            continue
        found = list(differences(recorded(part), observed, part))
        print(*found, f"{part}: {len(observed)} entries, {len(found)} differences", sep="\n", flush=True)
        changed |= bool(found)
    sys.exit(changed)


main()
