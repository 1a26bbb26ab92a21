"""Market prices: from files, from ESIOS, or made up."""
