from .api.files import StretchedFile as StretchedFile
from .api.files import stretch_file as stretch_file
from .api.live import LiveStretcher as LiveStretcher
from .api.neuralgram import Neuralgram as Neuralgram
from .api.random_speed import RandomSpeed as RandomSpeed
from .api.stretcher import Stretcher as Stretcher
from .api.time_map import TimeMap as TimeMap
from .errors import TsmnetError as TsmnetError
