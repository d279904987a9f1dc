"""The linear algebra that the backends and the certificate share."""
