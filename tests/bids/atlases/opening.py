import numpy as np

from bidsapp.bids.atlases.atlas import place_atlas
from bidsapp.bids.atlases.label_images import read_label_image
from bidsapp.images.files import open_grid
from bidsapp.images.gifti import with_other_hemisphere


def atlas_at(path, data=None):
    grid, notes = data or open_grid(with_other_hemisphere(path)), []
    return place_atlas(read_label_image(path, notes), grid, np.arange(grid.n_sites), notes), notes
