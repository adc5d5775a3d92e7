from .direct.factorization import *
from .model.boundary import *
from .model.operator import Operator
from .spectral.grid import Grid
from .errors import *
