FROM python:3.11-slim AS build
COPY . /source
RUN pip install --no-cache-dir --prefix=/install /source \
    && find /install -type d \( -name tests -o -name include \) -not -path '*/numpy/*' -prune -exec rm -r {} +

FROM python:3.11-slim
COPY --from=build /install /usr/local
# A new volume takes the owner of the folder that it covers.
RUN install -d -o 10001 -g 10001 -m 700 /state /mail
USER 10001:10001
# OpenBLAS obeys this one too, and a container can still set either.
ENV OMP_NUM_THREADS=1
ENTRYPOINT ["prftps"]
