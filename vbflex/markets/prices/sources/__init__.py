"""The price files that OMIE and ENTSO-E publish. Each module turns one of them into the common table."""
