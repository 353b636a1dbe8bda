"""What keeps released programs running and released files opening. Nothing else is here."""
