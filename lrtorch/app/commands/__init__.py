"""What the command line can do. Each joins the other folders in a few lines."""
