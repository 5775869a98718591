"""ADMB's files, and porting a model from it: `from runrecon import admb`."""

from typing import TYPE_CHECKING

from runrecon._lazy import lazy_names

if TYPE_CHECKING:
    from runrecon.admb.bridging import bridge as bridge
    from runrecon.admb.conventions import Layout as Layout
    from runrecon.admb.conventions import bounded_start as bounded_start
    from runrecon.admb.conventions import span as span
    from runrecon.admb.dat import Dat as Dat
    from runrecon.admb.ledger import Bridge as Bridge
    from runrecon.admb.outputs import read_cor as read_cor
    from runrecon.admb.outputs import read_par as read_par
    from runrecon.admb.outputs import read_rep as read_rep
    from runrecon.admb.outputs import read_std as read_std
    from runrecon.admb.porting.port import Port as Port
    from runrecon.admb.porting.port import port as port

__all__, __getattr__, __dir__ = lazy_names(
    __name__,
    {
        "bridging": ["bridge"],
        "conventions": ["Layout", "bounded_start", "span"],
        "dat": ["Dat"],
        "ledger": ["Bridge"],
        "outputs": ["read_cor", "read_par", "read_rep", "read_std"],
        "porting.port": ["Port", "port"],
    },
)
