"""What an agent stores in its state folder, and how earlier formats are taken over."""
