"""The public names. ``lazy_loader`` reads them from here, as type checkers do."""

from .core.astra import from_astra as from_astra
from .core.cone_beam import ConeBeam as ConeBeam
from .core.directions import Directions as Directions
from .core.errors import InputError as InputError
from .core.geometry import FanBeam as FanBeam
from .core.geometry import ParallelBeam as ParallelBeam
from .core.grid import Grid as Grid
from .core.mesh import Mesh as Mesh
from .core.reconstruction import Reconstruction as Reconstruction
from .core.scan import Scan as Scan
from .core.vector_geometry import VectorGeometry as VectorGeometry
from .core.wedge import Wedge as Wedge
from .io.hdf5 import load_result as load_result
from .methods.microlocal import microlocal_steps as microlocal_steps
from .methods.registry import register_method as register_method
from .networks.registry import register_network as register_network
from .networks.store import load_model as load_model
from .networks.store import save_model as save_model
from .operators.base import LinearOperator as LinearOperator
from .operators.base import dot_test as dot_test
from .operators.differentiable import project as project
from .operators.frames import CompactShearlet as CompactShearlet
from .operators.frames import Curvelet as Curvelet
from .operators.frames import Shearlet as Shearlet
from .operators.frames import visible_subbands as visible_subbands
from .operators.frames.dtcwt import DTCWT as DTCWT
from .operators.interop import to_deepinv as to_deepinv
from .operators.mesh import MeshRadon as MeshRadon
from .operators.radon import Radon as Radon
from .pipeline.load import calibrate as calibrate
from .pipeline.load import load as load
from .pipeline.load import load_time_steps as load_time_steps
from .pipeline.reconstruct import reconstruct as reconstruct
from .report.overlay import save_steps_sheet as save_steps_sheet

__version__: str
__all__: list[str]
