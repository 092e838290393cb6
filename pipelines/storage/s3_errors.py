"""What a failed S3 call means. The HTTP status decides, because servers word errors freely."""

import errno
import os
from http import HTTPStatus

import aiohttp
import botocore.exceptions
from botocore.parsers import ResponseParserError

from tsmnet.errors import UsageError, first_line
from tsmnet.paths.base import OutageError, RefusedError, StorageError, StoragePath
from tsmnet.text.secrets import without_secrets

CONNECTION_ERRORS = (
    ConnectionError,
    TimeoutError,
    aiohttp.ClientError,
    botocore.exceptions.ConnectionError,
    botocore.exceptions.HTTPClientError,
    botocore.exceptions.IncompleteReadError,
    ResponseParserError,  # an answer that was cut off
)
WORTH_RETRYING = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.CONFLICT, HTTPStatus.TOO_MANY_REQUESTS)
ANSWERS_TO_A_STRANGER = (HTTPStatus.BAD_REQUEST, HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
BAD_CREDENTIALS = ("InvalidAccessKeyId", "SignatureDoesNotMatch", "InvalidToken")
# The answer to a HEAD has no body, so there an expired token is a bare 400.
EXPIRED = ("ExpiredToken", "TokenRefreshRequired", "400")
PASSING_KEY_ERRORS = ("InternalError", "SlowDown", "ServiceUnavailable", "OperationAborted")
EXPIRED_LOGINS = (
    botocore.exceptions.TokenRetrievalError,
    botocore.exceptions.UnauthorizedSSOTokenError,
)
HOW_TO_SIGN = (
    "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_EC2_METADATA_DISABLED=false to use"
    " this machine's instance role"
)


class PastTheEndError(StorageError):
    """A read began at or after the end of the object."""


class UnsignedError(RefusedError):
    """No credentials were found, and the server wants some."""


class ExpiredError(StorageError):
    """Temporary credentials have run out."""


def explain_undeleted(error: dict[str, str], path: StoragePath) -> StorageError:
    """For one key of a batch delete, which S3 answers with 200 whatever became of its keys."""
    cause = f"cannot delete {error['Key']} ({error.get('Code')}: {error.get('Message')})"
    return _outage(path, cause) if error.get("Code") in PASSING_KEY_ERRORS else StorageError(cause)


def explain(error: Exception, path: StoragePath, *, is_signed: bool) -> Exception:
    """The error to raise in its place. Only an OutageError is worth another try."""
    # s3fs turns the server's answer into an OSError, whose type loses the status.
    answer = error.__cause__ or error
    if isinstance(answer, botocore.exceptions.ClientError):
        return _explain_answer(answer, path, is_signed=is_signed)
    if isinstance(error, CONNECTION_ERRORS):
        return _outage(path, first_line(error))
    if isinstance(error, botocore.exceptions.CredentialRetrievalError) and _is_served(error):
        return OutageError(without_secrets(f"{path}: no AWS credentials: {first_line(error)}"))
    # botocore has no type of error for a source that gives it expired ones again.
    if isinstance(error, EXPIRED_LOGINS) or "credentials are still expired" in str(error):
        return _expired(path, first_line(error))
    if isinstance(error, FileNotFoundError | StorageError):
        return error
    if isinstance(error, botocore.exceptions.PartialCredentialsError):
        return StorageError(f"{path}: the AWS credentials are incomplete; {HOW_TO_SIGN}")
    if isinstance(error, botocore.exceptions.ParamValidationError):
        return UsageError(f"{path}: not a valid bucket name or key")
    return StorageError(without_secrets(f"{path}: {first_line(error)}"))


def _explain_answer(
    answer: botocore.exceptions.ClientError, path: StoragePath, *, is_signed: bool
) -> Exception:
    status = answer.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    code = answer.response.get("Error", {}).get("Code") or str(status)
    words = answer.response.get("Error", {}).get("Message") or ""
    said = f"{code}, HTTP {status}: {' '.join(words.split())[:300]}".removesuffix(": ")
    is_server_error = status >= 500 and status != HTTPStatus.NOT_IMPLEMENTED
    # AWS reports an upload that stalled as a 400.
    if is_server_error or status in WORTH_RETRYING or code == "RequestTimeout":
        return _outage(path, said)
    if code == "NoSuchBucket":
        return StorageError(f"{path}: there is no bucket {path.url.split('/')[2]!r} ({code})")
    if status == HTTPStatus.NOT_FOUND:
        return FileNotFoundError(errno.ENOENT, "no such file", path.url)
    if status == HTTPStatus.PRECONDITION_FAILED:
        return FileExistsError(errno.EEXIST, "it exists", path.url)
    if status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
        return PastTheEndError(f"{path} is shorter than expected ({said})")
    if code == "InvalidObjectState":
        return RefusedError(f"{path} is archived; restore it first ({said})")
    if code in EXPIRED and is_signed:
        return _expired(path, said)
    if code in BAD_CREDENTIALS:
        return StorageError(f"{path}: S3 refused the credentials ({said})")
    if status in ANSWERS_TO_A_STRANGER and not is_signed:
        return UnsignedError(
            f"{path}: no AWS credentials, and S3 allows this only with them ({said}); {HOW_TO_SIGN}"
        )
    if status == HTTPStatus.FORBIDDEN:
        return RefusedError(f"{path}: S3 does not allow this with these credentials ({said})")
    kind = RefusedError if code == "KeyTooLongError" else StorageError
    return kind(f"{path}: S3 refused the request ({said})")


def _is_served(error: botocore.exceptions.CredentialRetrievalError) -> bool:
    """A role's credentials come from a service, which may answer the next time."""
    return error.kwargs.get("provider") in ("container-role", "iam-role")


def _expired(path: StoragePath, cause: str) -> ExpiredError:
    return ExpiredError(
        f"{path}: the AWS credentials seem to have expired, and no new ones were found ({cause});"
        " renew them, and the same command continues the job"
    )


def _outage(path: StoragePath, cause: str) -> OutageError:
    server = os.environ.get("AWS_ENDPOINT_URL", "AWS")
    return OutageError(without_secrets(f"{path}: S3 at {server} is not working: {cause}"))
