# From the top of the checkout:  docker build -f docker/Dockerfile -t fem-ks .
FROM debian:13-slim

# The compiler stays in the image, for other processors and for forms that are not precompiled.
COPY scripts/system-packages.sh /tmp/
RUN bash /tmp/system-packages.sh python3-venv libpython3-dev \
    && rm -rf /tmp/system-packages.sh /var/lib/apt/lists/* /var/cache/apt/archives/*.deb

ENV PATH=/opt/fem-ks/bin:$PATH

# The dependencies have a layer of their own, so that a change of source does not fetch them again.
COPY pyproject.toml /src/
RUN python3 -m venv /opt/fem-ks \
    && python -c 'import sys, tomllib; \
print(*tomllib.load(sys.stdin.buffer)["project"]["dependencies"], sep="\n")' \
        </src/pyproject.toml >/src/requirements.txt \
    && pip install --no-cache-dir --quiet -r /src/requirements.txt

COPY . /src/
RUN pip install --no-cache-dir --quiet --no-deps /src

# This cache is read-only to the container's user; what it lacks is compiled into /tmp.
ENV FEM_KS_CACHE=/opt/fem-ks/cache
RUN bash /src/docker/precompile.sh && chmod -R a+rX "$FEM_KS_CACHE"

RUN useradd --uid 1000 --create-home fem-ks && install -d -o fem-ks /work
USER fem-ks
WORKDIR /work
# With --user there is no home folder, and Matplotlib, Mesa and Fontconfig each want to write there.
ENV MPLCONFIGDIR=/tmp/matplotlib XDG_CACHE_HOME=/tmp/cache

ENTRYPOINT ["fem-ks"]
CMD ["--help"]
