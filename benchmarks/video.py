"""The time and memory that `lfda-stream detect` takes for a 1080p video at 25 frames a second, on one core.

    python benchmarks/video.py [VIDEO...]

Without a video it simulates two, of about one and three minutes. They are H.264 if ffmpeg is installed, which is what
cameras write and is slower to decode, and otherwise MPEG-4.
"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cv2

from lfda_stream.simulate import MovingObject, Video

RUNS = 3
METEOR, SATELLITE = MovingObject((900, 300), (1100, 500), 2.0, 2.6), MovingObject((300, 800), (400, 760), 0.0, 10.3)


def simulated(folder: Path) -> list[Path]:
    """Write two videos that repeat one simulated stretch, which is longer than a block so that no two blocks agree."""
    video = Video(shape=(1080, 1920), frame_count=270, stars=600, objects=(METEOR, SATELLITE))
    stretch = video.write(folder / "stretch.mp4")
    if not shutil.which("ffmpeg"):
        return [stretch]
    ffmpeg = ["ffmpeg", "-loglevel", "error"]
    subprocess.run([*ffmpeg, "-i", stretch, "-preset", "fast", "-b:v", "8M", folder / "h264.mp4"], check=True)
    paths = [folder / f"{repeats}.mp4" for repeats in (6, 18)]
    for path in paths:
        looped = ["-stream_loop", str(int(path.stem) - 1), "-i", folder / "h264.mp4"]
        subprocess.run([*ffmpeg, *looped, "-c", "copy", path], check=True)
    return paths


def resident_mb(pid: int) -> float:
    """Return the memory of a process and its descendants, or 0 if it has ended."""
    try:
        pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except OSError:
        return 0.0
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6 + sum(resident_mb(int(child)) for child in children)


def measure(video: Path) -> tuple[float, float]:
    """Return the seconds and the peak MB of one whole command, with its decoder."""
    started, peak_mb = time.perf_counter(), 0.0
    command = [sys.executable, "-m", "lfda_stream", "detect", video, "-j", "1"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak_mb = max(peak_mb, resident_mb(process.pid))
            time.sleep(0.05)
    if process.returncode:
        sys.exit(f"`lfda-stream detect {video}` failed.")
    return time.perf_counter() - started, peak_mb


def main() -> None:
    """Print the speed, in multiples of real time, and the memory for each video."""
    with tempfile.TemporaryDirectory() as folder:
        videos = list(map(Path, sys.argv[1:])) or simulated(Path(folder))
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        for video in videos:
            capture = cv2.VideoCapture(str(video))
            length_s = capture.get(cv2.CAP_PROP_FRAME_COUNT) / capture.get(cv2.CAP_PROP_FPS)
            seconds, peaks = zip(*(measure(video) for _ in range(RUNS)), strict=True)
            speeds = sorted(length_s / each for each in seconds)
            speed = f"{statistics.median(speeds):.1f} times real time ({speeds[0]:.1f} to {speeds[-1]:.1f})"
            print(f"{length_s:.0f} s of video: {speed}, {max(peaks):.0f} MB")


if __name__ == "__main__":
    main()
