"""What the gateway keeps on disk. Every format has a version, and no write holds up the frame path."""
