"""What every other package needs: errors, parameters, the frame record, coordinates, workers and atomic writes."""
