from astrozogy import hookimpl


class Scintillation:
    """Allow each star's flux to differ by 5% between the images."""

    name = "scintillation"

    @hookimpl
    def astrozogy_noise_terms(self):
        return [self]

    def variance(self, tile):
        return (0.05 * tile.score_static) ** 2
