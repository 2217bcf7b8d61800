"""The comparison with redcal: figures, plots and the HTML report."""
