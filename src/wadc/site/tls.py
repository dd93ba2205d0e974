"""The table of the gateway's certificate, which every link that uses TLS shares."""

from pydantic import Field

from wadc.site.table import SitePath, Table


class Tls(Table):
    certificate: SitePath = Field(description="This gateway's certificate, then any intermediate ones, as PEM.")
    key: SitePath = Field(description="Its private key, as PEM, with no passphrase.")
    authority: SitePath = Field(description="The certificates of the authorities that a peer's must come from, as PEM.")
