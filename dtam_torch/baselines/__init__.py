"""The solvers that DTAM is compared with. Each is built and called as `DTAMNet` is."""

from .ntp import NTP
from .omp import OMP
from .rotp import PGROTP, ROTP
from .sp import SP
from .stomp import StOMP

__all__ = ["NTP", "OMP", "PGROTP", "ROTP", "SP", "StOMP"]
