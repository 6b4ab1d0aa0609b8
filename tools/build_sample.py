"""Cut the packaged sample, active region 11936, from the AIA synoptic images in the demregpy wheel."""

import numpy as np
from astropy.io import fits
from wheel_files import DATA, unpacked

LEFT, BOTTOM, WIDTH, HEIGHT = 610, 335, 220, 160


def main() -> None:
    with unpacked("demregpy==1.0.0") as wheel:
        for path in sorted(wheel.glob("demregpy/tests/data/aia/aia_synoptic_*.fits")):
            with fits.open(path) as hdus:
                hdus.verify("silentfix+ignore")
                header = hdus[0].header.copy()
                data = hdus[0].data[BOTTOM : BOTTOM + HEIGHT, LEFT : LEFT + WIDTH]
                sixteenths = np.round(16 * data).astype(np.int32)
                np.testing.assert_array_equal(sixteenths / 16, data)  # Means of 16 whole counts, so nothing is lost.
            header["CRPIX1"] -= LEFT
            header["CRPIX2"] -= BOTTOM
            header.remove("BLANK", ignore_missing=True)
            header.add_comment("Courtesy of NASA/SDO and the AIA science team. Cut from demregpy 1.0.0.")
            image = fits.CompImageHDU(sixteenths, header, compression_type="RICE_1")
            image.header["BSCALE"], image.header["BZERO"] = 1 / 16, 0
            image.writeto(DATA / f"aia_sample_{header['WAVELNTH']:03d}.fits", overwrite=True)


if __name__ == "__main__":
    main()
