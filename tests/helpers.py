import warnings


def findings(call, *arguments, **options):
    """Return what the guards find during a call, by kind."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments, **options)
    found = [getattr(record.message, "finding", None) for record in caught]
    return {finding.kind: finding for finding in found if finding}
