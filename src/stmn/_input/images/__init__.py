"""The images in `uns["spatial"]`, and which of them lies under a sample."""
