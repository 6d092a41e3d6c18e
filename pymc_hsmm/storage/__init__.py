"""The formats on disk, and writing them so that nothing is lost."""
