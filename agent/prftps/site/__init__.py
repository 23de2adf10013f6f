"""What keeps a site in control: its file, policy, review, approval and record."""
