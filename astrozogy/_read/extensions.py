"""Which HDU of a file is the image, and which others belong to it."""

import math
import re
from dataclasses import dataclass
from typing import Any

from astropy.io import fits

from astrozogy._common.errors import InputError, warn
from astrozogy._read.files import HDUKey
from astrozogy._read.headers import is_product, text, value_of
from astrozogy._read.image import Image
from astrozogy._read.pixels import squeezed

#: The words in an extension's name that tell its role.
_WORDS = {
    "science": "SCI SCIENCE IMAGE IMG DATA PRIMARY",
    "deviation": "UNCERT ERR ERROR ERRORS ERRS SIGMA SIG STD STDDEV RMS NOISE UNC UNCERTAINTY",
    "variance": "VAR VARIANCE STAT",
    "inverse variance": "IVAR INVVAR IVM",
    "weight": "WGT WHT WT WEIGHT WEIGHTS WEIGHTMAP CONF",
    "mask": "MASK MSK DQ BPM BADPIX BPMASK DQMASK QUALITY QUAL",
    "flags": "FLAGS FLAG FLG",
    "psf": "PSFIMAGE PSF",
    "psf grid": "PSFGRID",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
#: The names of images that accompany an exposure and are of no use here.
_OTHER = re.compile(
    r"D2IMARR|WCSDVARR|CON|CTX|AREA|SAMP|TIME|EXP|EXPMAP|EXPTIME|COV|COVERAGE|NUM|NCOMBINE|SKY|BKG"
    r"|BACKGROUND|SEG|SEGMAP|SEGMENTATION|FLAT|BIAS|DARK|MODEL|WAVELENGTH|PREVIEW|THUMBNAIL"
)
#: An image with less than this share of the pixels of the largest is a preview or a guide frame.
_PREVIEW_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Extension:
    """An HDU that holds an array of two or more axes."""

    hdu: Any
    index: int
    #: A key of `_WORDS`, "other", or "unknown".
    role: str
    #: What its name and version share with those of its companions: CCD1.SCI and CCD1.ERR.
    group: tuple[Any, ...]

    @property
    def is_image(self) -> bool:
        """Whether it may be an exposure."""
        return self.role in ("science", "unknown")

    @property
    def shape(self) -> tuple[int, ...]:
        """Its shape without extra axes of length one."""
        return squeezed(self.hdu.shape)

    @property
    def area(self) -> int:
        """The number of pixels in one of its planes."""
        return math.prod(self.shape[-2:])

    def __str__(self) -> str:
        return " ".join(filter(None, [f"[{self.index}]", self.hdu.name, str(self.shape)]))


def extensions_of(hdus: Any) -> list[Extension]:
    """Return the HDUs that hold pixels, each with the role that its name gives it."""
    return [
        Extension(hdu, index, *_role_and_group(hdu.header))
        for index, hdu in enumerate(hdus)
        if hdu.is_image and len(hdu.shape) >= 2 and 0 not in hdu.shape
    ]


def _role_and_group(header: fits.Header) -> tuple[str, tuple[Any, ...]]:
    label = text(header, "EXTNAME", "EXTTYPE").upper()
    words = re.findall(r"[A-Z]+|\d+", re.sub(r"INV(ERSE)?[ _-]?VAR(IANCE)?", "IVAR", label))
    roles = [_ROLES[word] for word in words if word in _ROLES]
    # In a name such as SCI_ERR or NOISE_IMAGE, the word that is not "science" decides.
    role = min(roles, key="science".__eq__, default="unknown")
    group = [word for word in words if word not in _ROLES]
    version = value_of(header, "EXTVER") or 1
    return "other" if _OTHER.fullmatch(label) else role, (version, *group)


def choose(hdus: Any, extensions: list[Extension], key: HDUKey | None, name: str) -> Extension:
    """Return the extension that the caller named, or the only one that can be the image."""
    if not extensions:
        raise InputError(f"{name} holds no image, only headers or tables. Pass another file.")
    if key is not None:
        return _named(hdus, extensions, key, name)
    if is_product(extensions[0].hdu.header):
        return extensions[0]
    if len(images := detectors(extensions)) > 1:
        raise InputError(f"{name} holds {len(images)} images. {_how_to_choose(images, name)}")
    return images[0]


def detectors(extensions: list[Extension]) -> list[Extension]:
    """Return the extensions that are exposures, and neither companions nor previews."""
    images = [each for each in extensions if each.is_image] or extensions
    largest = max(each.area for each in images)
    images = [each for each in images if each.area >= _PREVIEW_SHARE * largest]
    if any(each.role == "science" for each in images):
        images = [each for each in images if each.role == "science" or each.index == 0]
    return images


def choose_companion(
    hdus: Any,
    extensions: list[Extension],
    key: HDUKey | None,
    name: str,
    roles: tuple[str, ...],
    image: Image,
) -> Extension:
    """Return the extension of another file that has one of these roles for an image.

    Among several detectors it is the one of the image's name and version, or else of its place.
    """
    if key is not None or not extensions:
        return choose(hdus, extensions, key, name)
    by_role = ([each for each in extensions if each.role == role] for role in roles)
    choices = next(filter(None, by_role), None) or detectors(extensions)
    same_name = [each for each in choices if each.group == _role_and_group(image.header)[1]]
    place, count = image.detector
    if len(choices) == 1:
        return choices[0]
    if len(same_name) == 1 and any(key in image.header for key in ("EXTNAME", "EXTVER")):
        return same_name[0]
    if len(choices) == count:
        return choices[place]
    raise InputError(
        f"{name} holds {len(choices)} images, and none is plainly that of {image.name}. Choose "
        f"among {', '.join(map(str, choices))}, as in '{name}[{choices[0].index}]'."
    )


def _named(hdus: fits.HDUList, extensions: list[Extension], key: HDUKey, name: str) -> Extension:
    try:
        index = range(len(hdus))[hdus.index_of(key)]
    except (KeyError, IndexError, TypeError, ValueError):
        index = None
    for extension in extensions:
        if extension.index == index:
            same_name = [each for each in extensions if each.hdu.name == extension.hdu.name]
            if isinstance(key, str) and len(same_name) > 1:
                raise InputError(
                    f"{name} has several HDUs named {key}. {_how_to_choose(same_name, name)}"
                )
            return extension
    raise InputError(f"{name} has no image in HDU {key!r}. {_how_to_choose(extensions, name)}")


def _how_to_choose(choices: list[Extension], name: str) -> str:
    index = choices[0].index
    return (
        f"Choose among {', '.join(map(str, choices))}, "
        f"as in '{name}[{index}]' or Exposure(..., hdu={index})."
    )


def companions(extensions: list[Extension], image: Extension, name: str) -> dict[str, Extension]:
    """Return by role the extensions that belong to an image and can be used with it."""
    found: dict[str, Extension] = {}
    for each in _candidate_companions(extensions, image) if image.is_image else []:
        if each.shape == image.shape or each.role in ("psf", "psf grid", "other"):
            found.setdefault(each.role, each)
        elif each.group == image.group:
            warn(f"Extension {each} of {name} is ignored, as the image has shape {image.shape}.")
    return found


def _candidate_companions(extensions: list[Extension], image: Extension) -> list[Extension]:
    """Return the extensions that share the image's group, then those that merely follow it."""
    other_images = [each for each in extensions if each.is_image and each is not image]
    others = [each for each in extensions if not each.is_image]
    start = image.index if any(each.index < image.index for each in other_images) else -1
    end = min((each.index for each in other_images if each.index > image.index), default=math.inf)
    following = [each for each in others if start < each.index < end]
    other_groups = {each.group for each in other_images}
    if image.group in other_groups:
        return following
    return [each for each in others if each.group == image.group] + [
        each for each in following if each.group not in {*other_groups, image.group}
    ]
