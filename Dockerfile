ARG BASE_IMAGE=python:3.12-slim-bookworm

FROM ${BASE_IMAGE} AS build
COPY containers/install.sh containers/requirements.lock /src/containers/
RUN sh /src/containers/install.sh dependencies
COPY pyproject.toml README.md LICENSE /src/
COPY containers /src/containers
COPY bidsapp /src/bidsapp
ARG KERNELS=all
RUN sh /src/containers/install.sh app

FROM ${BASE_IMAGE}
LABEL org.opencontainers.image.title="bayesparc" \
      org.opencontainers.image.description="Bayesian parcellation of fMRIPrep derivatives" \
      org.opencontainers.image.version="0.4.0" \
      org.opencontainers.image.licenses="BSD-3-Clause AND LicenseRef-WU-Minn-HCP-Open-Access-Data-Use-Terms"
COPY --from=build /opt/bayesparc /opt/bayesparc
RUN useradd --create-home --uid 1000 bayesparc
USER 1000
WORKDIR /tmp
ENTRYPOINT ["/opt/bayesparc/with-environment", "bayesparc"]
