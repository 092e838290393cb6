from pipelines.runtime.cluster import CODE_FOLDER


def test_workers_are_sent_to_the_folder_that_holds_our_packages():
    for package in ("jobs", "pipelines", "tsmnet"):
        assert (CODE_FOLDER / package / "__init__.py").exists()
