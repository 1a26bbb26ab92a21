"""Reading, checking, generating and fitting fleets."""
