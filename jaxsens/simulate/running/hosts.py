"""Hosts meet only in the output folder, so each checks that it can see the others there."""

import os
import time
from pathlib import Path

from ...errors import InputError, check_number


class Meeting:
    """Leaves this host's mark in the folder."""

    def __init__(self, folder: Path | None, host: int, hosts: int):
        self.folder, self.host = folder, host
        self.wait = check_number("JAXSENS_HOST_WAIT", os.environ.get("JAXSENS_HOST_WAIT", 300))
        self.start = time.monotonic()
        self.marks = (
            [folder / f".host-{k}-of-{hosts}" for k in range(hosts)] if folder and hosts > 1 else []
        )
        if self.marks:
            self.marks[host].touch()

    def check(self) -> None:
        """Raise if another host's mark is overdue."""
        absent = [str(k) for k, mark in enumerate(self.marks) if not mark.exists()]
        if absent and time.monotonic() - self.start > self.wait:
            raise InputError(
                f"After {self.wait:g} s, process {self.host} sees no sign of process "
                f"{', '.join(absent)} in {self.folder}, so that folder is not shared. Give all of "
                "them one folder on a "
                "shared disk, or if they start far apart, raise JAXSENS_HOST_WAIT."
            )
