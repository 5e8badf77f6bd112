"""The paper's passes step by step in plain OpenCV and numpy, for the tuned ones to be compared with."""

import cv2
import numpy as np


def enhance(image, mask, params):
    pixels = np.where((mask == 0) & (image > 0), image, np.float32(0))
    if hasattr(params, "min_flux"):
        pixels[pixels < np.float32(params.min_flux)] = 0
        pixels[pixels > 0] += np.float32(params.add_flux)
    processed = cv2.equalizeHist(np.rint(np.minimum(pixels, 255)).astype(np.uint8))
    if hasattr(params, "erode_px"):
        processed = cv2.erode(processed, np.ones((params.erode_px,) * 2, np.uint8))
    return cv2.dilate(processed, np.ones((params.dilate_px,) * 2, np.uint8))


def rectangle_image(edges, params):
    drawn = np.zeros_like(edges)
    for contour in cv2.findContours(edges, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0]:
        rectangle = cv2.minAreaRect(contour)
        short, long = min(rectangle[1]), max(rectangle[1])
        if short > params.min_side_px and long / short > params.min_elongation:
            cv2.fillPoly(drawn, [cv2.boxPoints(rectangle).astype(np.int32)], 255)
    return drawn


def hough_lines(image, params):
    step = params.hough_step_px
    lines = cv2.HoughLines(image, step, np.pi / 180, 1)
    if lines is None:
        return np.empty((0, 2))
    lines = lines.reshape(-1, 2)[: params.lines_in_set].astype(float)
    # With an even number of bins OpenCV reports r half a bin below the centre of the one that got the votes.
    lines[:, 0] = np.rint(lines[:, 0] / step + 0.25) * step
    return lines


def aligned(lines, theta):
    return np.array(
        [min([(r, t), (-r, t - np.pi), (-r, t + np.pi)], key=lambda line: abs(line[1] - theta)) for r, t in lines]
    )


def run(image, mask, params):
    """Whether the pass accepts a line, and what it made on the way."""
    processed = enhance(image, mask, params)
    edges = cv2.Canny(processed, 0, 255)
    drawn = rectangle_image(edges, params)
    sets = [hough_lines(each, params) for each in (processed, drawn)]
    made = {"processed": processed, "edges": edges, "rectangle_image": drawn}
    made |= {"processed_lines": sets[0], "rectangle_lines": sets[1]}
    if not all(len(lines) and np.ptp(aligned(lines, lines[0, 1])[:, 1]) <= params.max_theta_spread for lines in sets):
        return False, made
    one, other = (aligned(lines, sets[0][0, 1]).mean(0) for lines in sets)
    return abs(one[1] - other[1]) <= params.max_theta_gap and abs(one[0] - other[0]) <= params.max_r_gap_px, made
