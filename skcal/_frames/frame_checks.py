from skcal._frames.camera import FrameFaults as FrameFaults
from skcal._frames.steps import BinShot as BinShot
