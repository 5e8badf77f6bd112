"""Instruments that differ from the general rules only in where they stand."""

from lfda_stream.instruments.instrument import Instrument

MICRO_OBSERVATORY = Instrument(marks=({"CREATOR": "MicroObservatory.*"},), west_keys=("LONGITUD",))
# The later scans of the Digitized Sky Survey. The earlier ones name no instrument, and count east.
SCHMIDT_PLATES = Instrument(marks=({"INSTRUME": "Photographic Plate"},), west_keys=("SITELONG",))
NEOSSAT = Instrument(marks=({"TELESCOP": "NEOSSat"},), in_space=True)
