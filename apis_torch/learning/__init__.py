"""What both methods learn with: pilots, weighted moments, and the Thijssen-Kappen step."""
