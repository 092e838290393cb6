"""The resumable work pool that preparing, catalogs and evaluation share."""
