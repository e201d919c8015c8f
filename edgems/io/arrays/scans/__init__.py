"""The formats of medical and industrial scans."""
