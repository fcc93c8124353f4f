from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Header(_message.Message):
    __slots__ = ("protocol", "fit_id", "table", "without_zeros")
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    FIT_ID_FIELD_NUMBER: _ClassVar[int]
    TABLE_FIELD_NUMBER: _ClassVar[int]
    WITHOUT_ZEROS_FIELD_NUMBER: _ClassVar[int]
    protocol: int
    fit_id: str
    table: str
    without_zeros: bool
    def __init__(self, protocol: _Optional[int] = ..., fit_id: _Optional[str] = ..., table: _Optional[str] = ..., without_zeros: bool = ...) -> None: ...

class Reply(_message.Message):
    __slots__ = ("progress", "head", "piece")
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    HEAD_FIELD_NUMBER: _ClassVar[int]
    PIECE_FIELD_NUMBER: _ClassVar[int]
    progress: Progress
    head: Head
    piece: bytes
    def __init__(self, progress: _Optional[_Union[Progress, _Mapping]] = ..., head: _Optional[_Union[Head, _Mapping]] = ..., piece: _Optional[bytes] = ...) -> None: ...

class Progress(_message.Message):
    __slots__ = ("rows_done", "rows_total")
    ROWS_DONE_FIELD_NUMBER: _ClassVar[int]
    ROWS_TOTAL_FIELD_NUMBER: _ClassVar[int]
    rows_done: int
    rows_total: int
    def __init__(self, rows_done: _Optional[int] = ..., rows_total: _Optional[int] = ...) -> None: ...

class Head(_message.Message):
    __slots__ = ("protocol", "body_bytes", "pilot", "derivatives", "local_fit", "evaluation", "prediction", "tabulation", "whole_bytes")
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    BODY_BYTES_FIELD_NUMBER: _ClassVar[int]
    PILOT_FIELD_NUMBER: _ClassVar[int]
    DERIVATIVES_FIELD_NUMBER: _ClassVar[int]
    LOCAL_FIT_FIELD_NUMBER: _ClassVar[int]
    EVALUATION_FIELD_NUMBER: _ClassVar[int]
    PREDICTION_FIELD_NUMBER: _ClassVar[int]
    TABULATION_FIELD_NUMBER: _ClassVar[int]
    WHOLE_BYTES_FIELD_NUMBER: _ClassVar[int]
    protocol: int
    body_bytes: int
    pilot: PilotSummary
    derivatives: DerivativeSummary
    local_fit: LocalFitSummary
    evaluation: EvaluationSummary
    prediction: PredictionSummary
    tabulation: TabulationSummary
    whole_bytes: int
    def __init__(self, protocol: _Optional[int] = ..., body_bytes: _Optional[int] = ..., pilot: _Optional[_Union[PilotSummary, _Mapping]] = ..., derivatives: _Optional[_Union[DerivativeSummary, _Mapping]] = ..., local_fit: _Optional[_Union[LocalFitSummary, _Mapping]] = ..., evaluation: _Optional[_Union[EvaluationSummary, _Mapping]] = ..., prediction: _Optional[_Union[PredictionSummary, _Mapping]] = ..., tabulation: _Optional[_Union[TabulationSummary, _Mapping]] = ..., whole_bytes: _Optional[int] = ...) -> None: ...

class Level(_message.Message):
    __slots__ = ("text", "number", "integer", "large_integer", "truth", "digits")
    TEXT_FIELD_NUMBER: _ClassVar[int]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    INTEGER_FIELD_NUMBER: _ClassVar[int]
    LARGE_INTEGER_FIELD_NUMBER: _ClassVar[int]
    TRUTH_FIELD_NUMBER: _ClassVar[int]
    DIGITS_FIELD_NUMBER: _ClassVar[int]
    text: str
    number: float
    integer: int
    large_integer: int
    truth: bool
    digits: str
    def __init__(self, text: _Optional[str] = ..., number: _Optional[float] = ..., integer: _Optional[int] = ..., large_integer: _Optional[int] = ..., truth: bool = ..., digits: _Optional[str] = ...) -> None: ...

class Levels(_message.Message):
    __slots__ = ("levels",)
    LEVELS_FIELD_NUMBER: _ClassVar[int]
    levels: _containers.RepeatedCompositeFieldContainer[Level]
    def __init__(self, levels: _Optional[_Iterable[_Union[Level, _Mapping]]] = ...) -> None: ...

class Labels(_message.Message):
    __slots__ = ("labels",)
    LABELS_FIELD_NUMBER: _ClassVar[int]
    labels: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, labels: _Optional[_Iterable[str]] = ...) -> None: ...

class Node(_message.Message):
    __slots__ = ("column", "number", "text", "operation", "digits", "arguments")
    COLUMN_FIELD_NUMBER: _ClassVar[int]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    OPERATION_FIELD_NUMBER: _ClassVar[int]
    DIGITS_FIELD_NUMBER: _ClassVar[int]
    ARGUMENTS_FIELD_NUMBER: _ClassVar[int]
    column: str
    number: float
    text: str
    operation: str
    digits: str
    arguments: int
    def __init__(self, column: _Optional[str] = ..., number: _Optional[float] = ..., text: _Optional[str] = ..., operation: _Optional[str] = ..., digits: _Optional[str] = ..., arguments: _Optional[int] = ...) -> None: ...

class Variable(_message.Message):
    __slots__ = ("label", "nodes", "factor")
    LABEL_FIELD_NUMBER: _ClassVar[int]
    NODES_FIELD_NUMBER: _ClassVar[int]
    FACTOR_FIELD_NUMBER: _ClassVar[int]
    label: str
    nodes: _containers.RepeatedCompositeFieldContainer[Node]
    factor: bool
    def __init__(self, label: _Optional[str] = ..., nodes: _Optional[_Iterable[_Union[Node, _Mapping]]] = ..., factor: bool = ...) -> None: ...

class ColumnType(_message.Message):
    __slots__ = ("column", "kind", "marks", "zones", "frequency", "orders", "spellings")
    COLUMN_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    MARKS_FIELD_NUMBER: _ClassVar[int]
    ZONES_FIELD_NUMBER: _ClassVar[int]
    FREQUENCY_FIELD_NUMBER: _ClassVar[int]
    ORDERS_FIELD_NUMBER: _ClassVar[int]
    SPELLINGS_FIELD_NUMBER: _ClassVar[int]
    column: str
    kind: str
    marks: _containers.RepeatedScalarFieldContainer[str]
    zones: _containers.RepeatedScalarFieldContainer[str]
    frequency: str
    orders: _containers.RepeatedCompositeFieldContainer[Levels]
    spellings: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, column: _Optional[str] = ..., kind: _Optional[str] = ..., marks: _Optional[_Iterable[str]] = ..., zones: _Optional[_Iterable[str]] = ..., frequency: _Optional[str] = ..., orders: _Optional[_Iterable[_Union[Levels, _Mapping]]] = ..., spellings: _Optional[_Iterable[str]] = ...) -> None: ...

class Model(_message.Message):
    __slots__ = ("family", "link", "power", "theta", "response", "variables", "offsets", "weights", "typed", "types", "computed_weights", "failures", "where", "clusters", "frequencies", "shard", "times", "censoring", "zero_offsets", "ties")
    FAMILY_FIELD_NUMBER: _ClassVar[int]
    LINK_FIELD_NUMBER: _ClassVar[int]
    POWER_FIELD_NUMBER: _ClassVar[int]
    THETA_FIELD_NUMBER: _ClassVar[int]
    RESPONSE_FIELD_NUMBER: _ClassVar[int]
    VARIABLES_FIELD_NUMBER: _ClassVar[int]
    OFFSETS_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    TYPED_FIELD_NUMBER: _ClassVar[int]
    TYPES_FIELD_NUMBER: _ClassVar[int]
    COMPUTED_WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    FAILURES_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    CLUSTERS_FIELD_NUMBER: _ClassVar[int]
    FREQUENCIES_FIELD_NUMBER: _ClassVar[int]
    SHARD_FIELD_NUMBER: _ClassVar[int]
    TIMES_FIELD_NUMBER: _ClassVar[int]
    CENSORING_FIELD_NUMBER: _ClassVar[int]
    ZERO_OFFSETS_FIELD_NUMBER: _ClassVar[int]
    TIES_FIELD_NUMBER: _ClassVar[int]
    family: str
    link: str
    power: float
    theta: float
    response: Variable
    variables: _containers.RepeatedCompositeFieldContainer[Variable]
    offsets: _containers.RepeatedCompositeFieldContainer[Variable]
    weights: str
    typed: bool
    types: _containers.RepeatedCompositeFieldContainer[ColumnType]
    computed_weights: Variable
    failures: Variable
    where: Variable
    clusters: _containers.RepeatedScalarFieldContainer[str]
    frequencies: str
    shard: str
    times: _containers.RepeatedCompositeFieldContainer[Variable]
    censoring: str
    zero_offsets: _containers.RepeatedCompositeFieldContainer[Variable]
    ties: str
    def __init__(self, family: _Optional[str] = ..., link: _Optional[str] = ..., power: _Optional[float] = ..., theta: _Optional[float] = ..., response: _Optional[_Union[Variable, _Mapping]] = ..., variables: _Optional[_Iterable[_Union[Variable, _Mapping]]] = ..., offsets: _Optional[_Iterable[_Union[Variable, _Mapping]]] = ..., weights: _Optional[str] = ..., typed: bool = ..., types: _Optional[_Iterable[_Union[ColumnType, _Mapping]]] = ..., computed_weights: _Optional[_Union[Variable, _Mapping]] = ..., failures: _Optional[_Union[Variable, _Mapping]] = ..., where: _Optional[_Union[Variable, _Mapping]] = ..., clusters: _Optional[_Iterable[str]] = ..., frequencies: _Optional[str] = ..., shard: _Optional[str] = ..., times: _Optional[_Iterable[_Union[Variable, _Mapping]]] = ..., censoring: _Optional[str] = ..., zero_offsets: _Optional[_Iterable[_Union[Variable, _Mapping]]] = ..., ties: _Optional[str] = ...) -> None: ...

class Design(_message.Message):
    __slots__ = ("terms", "factors", "event", "bases", "outcomes", "parts", "strata", "baseline", "apart")
    class Part(_message.Message):
        __slots__ = ("label", "centre", "contrast")
        LABEL_FIELD_NUMBER: _ClassVar[int]
        CENTRE_FIELD_NUMBER: _ClassVar[int]
        CONTRAST_FIELD_NUMBER: _ClassVar[int]
        label: str
        centre: float
        contrast: bool
        def __init__(self, label: _Optional[str] = ..., centre: _Optional[float] = ..., contrast: bool = ...) -> None: ...
    class Term(_message.Message):
        __slots__ = ("parts",)
        PARTS_FIELD_NUMBER: _ClassVar[int]
        parts: _containers.RepeatedCompositeFieldContainer[Design.Part]
        def __init__(self, parts: _Optional[_Iterable[_Union[Design.Part, _Mapping]]] = ...) -> None: ...
    class Factor(_message.Message):
        __slots__ = ("label", "levels", "is_random")
        LABEL_FIELD_NUMBER: _ClassVar[int]
        LEVELS_FIELD_NUMBER: _ClassVar[int]
        IS_RANDOM_FIELD_NUMBER: _ClassVar[int]
        label: str
        levels: Levels
        is_random: bool
        def __init__(self, label: _Optional[str] = ..., levels: _Optional[_Union[Levels, _Mapping]] = ..., is_random: bool = ...) -> None: ...
    class Basis(_message.Message):
        __slots__ = ("label", "width", "knots", "table", "first", "is_cyclic")
        LABEL_FIELD_NUMBER: _ClassVar[int]
        WIDTH_FIELD_NUMBER: _ClassVar[int]
        KNOTS_FIELD_NUMBER: _ClassVar[int]
        TABLE_FIELD_NUMBER: _ClassVar[int]
        FIRST_FIELD_NUMBER: _ClassVar[int]
        IS_CYCLIC_FIELD_NUMBER: _ClassVar[int]
        label: str
        width: int
        knots: bytes
        table: bytes
        first: float
        is_cyclic: bool
        def __init__(self, label: _Optional[str] = ..., width: _Optional[int] = ..., knots: _Optional[bytes] = ..., table: _Optional[bytes] = ..., first: _Optional[float] = ..., is_cyclic: bool = ...) -> None: ...
    class Terms(_message.Message):
        __slots__ = ("numbers",)
        NUMBERS_FIELD_NUMBER: _ClassVar[int]
        numbers: _containers.RepeatedScalarFieldContainer[int]
        def __init__(self, numbers: _Optional[_Iterable[int]] = ...) -> None: ...
    class Baseline(_message.Message):
        __slots__ = ("strata", "times", "cumulative", "centre", "spread", "discounts")
        STRATA_FIELD_NUMBER: _ClassVar[int]
        TIMES_FIELD_NUMBER: _ClassVar[int]
        CUMULATIVE_FIELD_NUMBER: _ClassVar[int]
        CENTRE_FIELD_NUMBER: _ClassVar[int]
        SPREAD_FIELD_NUMBER: _ClassVar[int]
        DISCOUNTS_FIELD_NUMBER: _ClassVar[int]
        strata: bytes
        times: bytes
        cumulative: bytes
        centre: float
        spread: float
        discounts: bytes
        def __init__(self, strata: _Optional[bytes] = ..., times: _Optional[bytes] = ..., cumulative: _Optional[bytes] = ..., centre: _Optional[float] = ..., spread: _Optional[float] = ..., discounts: _Optional[bytes] = ...) -> None: ...
    TERMS_FIELD_NUMBER: _ClassVar[int]
    FACTORS_FIELD_NUMBER: _ClassVar[int]
    EVENT_FIELD_NUMBER: _ClassVar[int]
    BASES_FIELD_NUMBER: _ClassVar[int]
    OUTCOMES_FIELD_NUMBER: _ClassVar[int]
    PARTS_FIELD_NUMBER: _ClassVar[int]
    STRATA_FIELD_NUMBER: _ClassVar[int]
    BASELINE_FIELD_NUMBER: _ClassVar[int]
    APART_FIELD_NUMBER: _ClassVar[int]
    terms: _containers.RepeatedCompositeFieldContainer[Design.Term]
    factors: _containers.RepeatedCompositeFieldContainer[Design.Factor]
    event: Level
    bases: _containers.RepeatedCompositeFieldContainer[Design.Basis]
    outcomes: Levels
    parts: _containers.RepeatedCompositeFieldContainer[Design.Terms]
    strata: Labels
    baseline: Design.Baseline
    apart: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, terms: _Optional[_Iterable[_Union[Design.Term, _Mapping]]] = ..., factors: _Optional[_Iterable[_Union[Design.Factor, _Mapping]]] = ..., event: _Optional[_Union[Level, _Mapping]] = ..., bases: _Optional[_Iterable[_Union[Design.Basis, _Mapping]]] = ..., outcomes: _Optional[_Union[Levels, _Mapping]] = ..., parts: _Optional[_Iterable[_Union[Design.Terms, _Mapping]]] = ..., strata: _Optional[_Union[Labels, _Mapping]] = ..., baseline: _Optional[_Union[Design.Baseline, _Mapping]] = ..., apart: _Optional[_Iterable[str]] = ...) -> None: ...

class Fingerprint(_message.Message):
    __slots__ = ("rows", "stamp", "checksum", "file_keys", "file_rows")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    FILE_KEYS_FIELD_NUMBER: _ClassVar[int]
    FILE_ROWS_FIELD_NUMBER: _ClassVar[int]
    rows: int
    stamp: bytes
    checksum: int
    file_keys: bytes
    file_rows: int
    def __init__(self, rows: _Optional[int] = ..., stamp: _Optional[bytes] = ..., checksum: _Optional[int] = ..., file_keys: _Optional[bytes] = ..., file_rows: _Optional[int] = ...) -> None: ...

class PilotRequest(_message.Message):
    __slots__ = ("header", "model", "guarded", "size", "fraction", "seed", "shards", "shard", "crossings", "all_except", "mentioned", "checksum", "calibrated", "summaries", "computed_weights", "outline", "event_times", "is_enlarged", "has_groups")
    class Needed(_message.Message):
        __slots__ = ("label", "degree", "quantiles", "of_rows_used")
        LABEL_FIELD_NUMBER: _ClassVar[int]
        DEGREE_FIELD_NUMBER: _ClassVar[int]
        QUANTILES_FIELD_NUMBER: _ClassVar[int]
        OF_ROWS_USED_FIELD_NUMBER: _ClassVar[int]
        label: str
        degree: int
        quantiles: bool
        of_rows_used: bool
        def __init__(self, label: _Optional[str] = ..., degree: _Optional[int] = ..., quantiles: bool = ..., of_rows_used: bool = ...) -> None: ...
    class Outline(_message.Message):
        __slots__ = ("terms", "bases", "estimates_theta", "stored_levels", "parts", "outcomes", "strata")
        TERMS_FIELD_NUMBER: _ClassVar[int]
        BASES_FIELD_NUMBER: _ClassVar[int]
        ESTIMATES_THETA_FIELD_NUMBER: _ClassVar[int]
        STORED_LEVELS_FIELD_NUMBER: _ClassVar[int]
        PARTS_FIELD_NUMBER: _ClassVar[int]
        OUTCOMES_FIELD_NUMBER: _ClassVar[int]
        STRATA_FIELD_NUMBER: _ClassVar[int]
        terms: _containers.RepeatedCompositeFieldContainer[Labels]
        bases: _containers.RepeatedCompositeFieldContainer[Design.Basis]
        estimates_theta: bool
        stored_levels: bool
        parts: _containers.RepeatedCompositeFieldContainer[Design.Terms]
        outcomes: _containers.RepeatedScalarFieldContainer[str]
        strata: _containers.RepeatedScalarFieldContainer[str]
        def __init__(self, terms: _Optional[_Iterable[_Union[Labels, _Mapping]]] = ..., bases: _Optional[_Iterable[_Union[Design.Basis, _Mapping]]] = ..., estimates_theta: bool = ..., stored_levels: bool = ..., parts: _Optional[_Iterable[_Union[Design.Terms, _Mapping]]] = ..., outcomes: _Optional[_Iterable[str]] = ..., strata: _Optional[_Iterable[str]] = ...) -> None: ...
    HEADER_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    GUARDED_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    FRACTION_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    SHARDS_FIELD_NUMBER: _ClassVar[int]
    SHARD_FIELD_NUMBER: _ClassVar[int]
    CROSSINGS_FIELD_NUMBER: _ClassVar[int]
    ALL_EXCEPT_FIELD_NUMBER: _ClassVar[int]
    MENTIONED_FIELD_NUMBER: _ClassVar[int]
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    CALIBRATED_FIELD_NUMBER: _ClassVar[int]
    SUMMARIES_FIELD_NUMBER: _ClassVar[int]
    COMPUTED_WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    OUTLINE_FIELD_NUMBER: _ClassVar[int]
    EVENT_TIMES_FIELD_NUMBER: _ClassVar[int]
    IS_ENLARGED_FIELD_NUMBER: _ClassVar[int]
    HAS_GROUPS_FIELD_NUMBER: _ClassVar[int]
    header: Header
    model: Model
    guarded: bool
    size: int
    fraction: float
    seed: int
    shards: int
    shard: int
    crossings: _containers.RepeatedCompositeFieldContainer[Labels]
    all_except: Labels
    mentioned: _containers.RepeatedScalarFieldContainer[str]
    checksum: bool
    calibrated: bool
    summaries: _containers.RepeatedCompositeFieldContainer[PilotRequest.Needed]
    computed_weights: Variable
    outline: PilotRequest.Outline
    event_times: int
    is_enlarged: bool
    has_groups: bool
    def __init__(self, header: _Optional[_Union[Header, _Mapping]] = ..., model: _Optional[_Union[Model, _Mapping]] = ..., guarded: bool = ..., size: _Optional[int] = ..., fraction: _Optional[float] = ..., seed: _Optional[int] = ..., shards: _Optional[int] = ..., shard: _Optional[int] = ..., crossings: _Optional[_Iterable[_Union[Labels, _Mapping]]] = ..., all_except: _Optional[_Union[Labels, _Mapping]] = ..., mentioned: _Optional[_Iterable[str]] = ..., checksum: bool = ..., calibrated: bool = ..., summaries: _Optional[_Iterable[_Union[PilotRequest.Needed, _Mapping]]] = ..., computed_weights: _Optional[_Union[Variable, _Mapping]] = ..., outline: _Optional[_Union[PilotRequest.Outline, _Mapping]] = ..., event_times: _Optional[int] = ..., is_enlarged: bool = ..., has_groups: bool = ...) -> None: ...

class PilotSummary(_message.Message):
    __slots__ = ("rows", "dropped", "zero_weight", "weight", "constant", "missing", "faults", "moments", "cells", "response", "from_paths", "series", "fingerprint", "others", "stored_order", "files", "notices", "types", "working", "excluded", "computes_weights", "summaries", "clusters", "own_fits", "file_rows", "written", "sources", "event_times")
    class Count(_message.Message):
        __slots__ = ("key", "rows")
        KEY_FIELD_NUMBER: _ClassVar[int]
        ROWS_FIELD_NUMBER: _ClassVar[int]
        key: str
        rows: int
        def __init__(self, key: _Optional[str] = ..., rows: _Optional[int] = ...) -> None: ...
    class Moments(_message.Message):
        __slots__ = ("label", "mean", "squares", "low", "high")
        LABEL_FIELD_NUMBER: _ClassVar[int]
        MEAN_FIELD_NUMBER: _ClassVar[int]
        SQUARES_FIELD_NUMBER: _ClassVar[int]
        LOW_FIELD_NUMBER: _ClassVar[int]
        HIGH_FIELD_NUMBER: _ClassVar[int]
        label: str
        mean: float
        squares: float
        low: float
        high: float
        def __init__(self, label: _Optional[str] = ..., mean: _Optional[float] = ..., squares: _Optional[float] = ..., low: _Optional[float] = ..., high: _Optional[float] = ...) -> None: ...
    class Cells(_message.Message):
        __slots__ = ("labels", "axes", "counts")
        LABELS_FIELD_NUMBER: _ClassVar[int]
        AXES_FIELD_NUMBER: _ClassVar[int]
        COUNTS_FIELD_NUMBER: _ClassVar[int]
        labels: _containers.RepeatedScalarFieldContainer[str]
        axes: _containers.RepeatedCompositeFieldContainer[Levels]
        counts: bytes
        def __init__(self, labels: _Optional[_Iterable[str]] = ..., axes: _Optional[_Iterable[_Union[Levels, _Mapping]]] = ..., counts: _Optional[bytes] = ...) -> None: ...
    class ResponseSum(_message.Message):
        __slots__ = ("level", "sum")
        LEVEL_FIELD_NUMBER: _ClassVar[int]
        SUM_FIELD_NUMBER: _ClassVar[int]
        level: Level
        sum: float
        def __init__(self, level: _Optional[_Union[Level, _Mapping]] = ..., sum: _Optional[float] = ...) -> None: ...
    class File(_message.Message):
        __slots__ = ("name", "mark")
        NAME_FIELD_NUMBER: _ClassVar[int]
        MARK_FIELD_NUMBER: _ClassVar[int]
        name: str
        mark: bytes
        def __init__(self, name: _Optional[str] = ..., mark: _Optional[bytes] = ...) -> None: ...
    class FileRows(_message.Message):
        __slots__ = ("name", "used", "dropped", "cause", "likeness", "opening")
        NAME_FIELD_NUMBER: _ClassVar[int]
        USED_FIELD_NUMBER: _ClassVar[int]
        DROPPED_FIELD_NUMBER: _ClassVar[int]
        CAUSE_FIELD_NUMBER: _ClassVar[int]
        LIKENESS_FIELD_NUMBER: _ClassVar[int]
        OPENING_FIELD_NUMBER: _ClassVar[int]
        name: str
        used: int
        dropped: int
        cause: str
        likeness: bytes
        opening: bytes
        def __init__(self, name: _Optional[str] = ..., used: _Optional[int] = ..., dropped: _Optional[int] = ..., cause: _Optional[str] = ..., likeness: _Optional[bytes] = ..., opening: _Optional[bytes] = ...) -> None: ...
    class Written(_message.Message):
        __slots__ = ("key", "values")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUES_FIELD_NUMBER: _ClassVar[int]
        key: str
        values: _containers.RepeatedScalarFieldContainer[str]
        def __init__(self, key: _Optional[str] = ..., values: _Optional[_Iterable[str]] = ...) -> None: ...
    class Notice(_message.Message):
        __slots__ = ("code", "message")
        CODE_FIELD_NUMBER: _ClassVar[int]
        MESSAGE_FIELD_NUMBER: _ClassVar[int]
        code: str
        message: str
        def __init__(self, code: _Optional[str] = ..., message: _Optional[str] = ...) -> None: ...
    class WorkingSums(_message.Message):
        __slots__ = ("numbers", "factors", "crossed")
        NUMBERS_FIELD_NUMBER: _ClassVar[int]
        FACTORS_FIELD_NUMBER: _ClassVar[int]
        CROSSED_FIELD_NUMBER: _ClassVar[int]
        numbers: _containers.RepeatedScalarFieldContainer[str]
        factors: _containers.RepeatedCompositeFieldContainer[Design.Factor]
        crossed: bool
        def __init__(self, numbers: _Optional[_Iterable[str]] = ..., factors: _Optional[_Iterable[_Union[Design.Factor, _Mapping]]] = ..., crossed: bool = ...) -> None: ...
    class Summary(_message.Message):
        __slots__ = ("label", "rows", "low", "high", "rule", "shift", "bins", "moments")
        LABEL_FIELD_NUMBER: _ClassVar[int]
        ROWS_FIELD_NUMBER: _ClassVar[int]
        LOW_FIELD_NUMBER: _ClassVar[int]
        HIGH_FIELD_NUMBER: _ClassVar[int]
        RULE_FIELD_NUMBER: _ClassVar[int]
        SHIFT_FIELD_NUMBER: _ClassVar[int]
        BINS_FIELD_NUMBER: _ClassVar[int]
        MOMENTS_FIELD_NUMBER: _ClassVar[int]
        label: str
        rows: int
        low: float
        high: float
        rule: bytes
        shift: int
        bins: bytes
        moments: bytes
        def __init__(self, label: _Optional[str] = ..., rows: _Optional[int] = ..., low: _Optional[float] = ..., high: _Optional[float] = ..., rule: _Optional[bytes] = ..., shift: _Optional[int] = ..., bins: _Optional[bytes] = ..., moments: _Optional[bytes] = ...) -> None: ...
    class OwnFit(_message.Message):
        __slots__ = ("design", "coefficients", "likelihoods", "edges", "shift", "table", "information")
        DESIGN_FIELD_NUMBER: _ClassVar[int]
        COEFFICIENTS_FIELD_NUMBER: _ClassVar[int]
        LIKELIHOODS_FIELD_NUMBER: _ClassVar[int]
        EDGES_FIELD_NUMBER: _ClassVar[int]
        SHIFT_FIELD_NUMBER: _ClassVar[int]
        TABLE_FIELD_NUMBER: _ClassVar[int]
        INFORMATION_FIELD_NUMBER: _ClassVar[int]
        design: Design
        coefficients: bytes
        likelihoods: bytes
        edges: bytes
        shift: float
        table: bytes
        information: bytes
        def __init__(self, design: _Optional[_Union[Design, _Mapping]] = ..., coefficients: _Optional[bytes] = ..., likelihoods: _Optional[bytes] = ..., edges: _Optional[bytes] = ..., shift: _Optional[float] = ..., table: _Optional[bytes] = ..., information: _Optional[bytes] = ...) -> None: ...
    ROWS_FIELD_NUMBER: _ClassVar[int]
    DROPPED_FIELD_NUMBER: _ClassVar[int]
    ZERO_WEIGHT_FIELD_NUMBER: _ClassVar[int]
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    CONSTANT_FIELD_NUMBER: _ClassVar[int]
    MISSING_FIELD_NUMBER: _ClassVar[int]
    FAULTS_FIELD_NUMBER: _ClassVar[int]
    MOMENTS_FIELD_NUMBER: _ClassVar[int]
    CELLS_FIELD_NUMBER: _ClassVar[int]
    RESPONSE_FIELD_NUMBER: _ClassVar[int]
    FROM_PATHS_FIELD_NUMBER: _ClassVar[int]
    SERIES_FIELD_NUMBER: _ClassVar[int]
    FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    OTHERS_FIELD_NUMBER: _ClassVar[int]
    STORED_ORDER_FIELD_NUMBER: _ClassVar[int]
    FILES_FIELD_NUMBER: _ClassVar[int]
    NOTICES_FIELD_NUMBER: _ClassVar[int]
    TYPES_FIELD_NUMBER: _ClassVar[int]
    WORKING_FIELD_NUMBER: _ClassVar[int]
    EXCLUDED_FIELD_NUMBER: _ClassVar[int]
    COMPUTES_WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    SUMMARIES_FIELD_NUMBER: _ClassVar[int]
    CLUSTERS_FIELD_NUMBER: _ClassVar[int]
    OWN_FITS_FIELD_NUMBER: _ClassVar[int]
    FILE_ROWS_FIELD_NUMBER: _ClassVar[int]
    WRITTEN_FIELD_NUMBER: _ClassVar[int]
    SOURCES_FIELD_NUMBER: _ClassVar[int]
    EVENT_TIMES_FIELD_NUMBER: _ClassVar[int]
    rows: int
    dropped: int
    zero_weight: int
    weight: float
    constant: float
    missing: _containers.RepeatedCompositeFieldContainer[PilotSummary.Count]
    faults: _containers.RepeatedCompositeFieldContainer[PilotSummary.Count]
    moments: _containers.RepeatedCompositeFieldContainer[PilotSummary.Moments]
    cells: _containers.RepeatedCompositeFieldContainer[PilotSummary.Cells]
    response: _containers.RepeatedCompositeFieldContainer[PilotSummary.ResponseSum]
    from_paths: _containers.RepeatedScalarFieldContainer[str]
    series: _containers.RepeatedScalarFieldContainer[str]
    fingerprint: Fingerprint
    others: _containers.RepeatedScalarFieldContainer[str]
    stored_order: _containers.RepeatedScalarFieldContainer[str]
    files: _containers.RepeatedCompositeFieldContainer[PilotSummary.File]
    notices: _containers.RepeatedCompositeFieldContainer[PilotSummary.Notice]
    types: _containers.RepeatedCompositeFieldContainer[ColumnType]
    working: PilotSummary.WorkingSums
    excluded: int
    computes_weights: bool
    summaries: _containers.RepeatedCompositeFieldContainer[PilotSummary.Summary]
    clusters: _containers.RepeatedScalarFieldContainer[bytes]
    own_fits: _containers.RepeatedCompositeFieldContainer[PilotSummary.OwnFit]
    file_rows: _containers.RepeatedCompositeFieldContainer[PilotSummary.FileRows]
    written: _containers.RepeatedCompositeFieldContainer[PilotSummary.Written]
    sources: _containers.RepeatedCompositeFieldContainer[Source]
    event_times: bytes
    def __init__(self, rows: _Optional[int] = ..., dropped: _Optional[int] = ..., zero_weight: _Optional[int] = ..., weight: _Optional[float] = ..., constant: _Optional[float] = ..., missing: _Optional[_Iterable[_Union[PilotSummary.Count, _Mapping]]] = ..., faults: _Optional[_Iterable[_Union[PilotSummary.Count, _Mapping]]] = ..., moments: _Optional[_Iterable[_Union[PilotSummary.Moments, _Mapping]]] = ..., cells: _Optional[_Iterable[_Union[PilotSummary.Cells, _Mapping]]] = ..., response: _Optional[_Iterable[_Union[PilotSummary.ResponseSum, _Mapping]]] = ..., from_paths: _Optional[_Iterable[str]] = ..., series: _Optional[_Iterable[str]] = ..., fingerprint: _Optional[_Union[Fingerprint, _Mapping]] = ..., others: _Optional[_Iterable[str]] = ..., stored_order: _Optional[_Iterable[str]] = ..., files: _Optional[_Iterable[_Union[PilotSummary.File, _Mapping]]] = ..., notices: _Optional[_Iterable[_Union[PilotSummary.Notice, _Mapping]]] = ..., types: _Optional[_Iterable[_Union[ColumnType, _Mapping]]] = ..., working: _Optional[_Union[PilotSummary.WorkingSums, _Mapping]] = ..., excluded: _Optional[int] = ..., computes_weights: bool = ..., summaries: _Optional[_Iterable[_Union[PilotSummary.Summary, _Mapping]]] = ..., clusters: _Optional[_Iterable[bytes]] = ..., own_fits: _Optional[_Iterable[_Union[PilotSummary.OwnFit, _Mapping]]] = ..., file_rows: _Optional[_Iterable[_Union[PilotSummary.FileRows, _Mapping]]] = ..., written: _Optional[_Iterable[_Union[PilotSummary.Written, _Mapping]]] = ..., sources: _Optional[_Iterable[_Union[Source, _Mapping]]] = ..., event_times: _Optional[bytes] = ...) -> None: ...

class Source(_message.Message):
    __slots__ = ("name", "rows", "modified", "snapshot")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    MODIFIED_FIELD_NUMBER: _ClassVar[int]
    SNAPSHOT_FIELD_NUMBER: _ClassVar[int]
    name: str
    rows: int
    modified: float
    snapshot: str
    def __init__(self, name: _Optional[str] = ..., rows: _Optional[int] = ..., modified: _Optional[float] = ..., snapshot: _Optional[str] = ...) -> None: ...

class DerivativeRequest(_message.Message):
    __slots__ = ("header", "model", "design", "points", "expect", "draw", "thetas", "first_model", "folds", "folded_points", "grid")
    class Point(_message.Message):
        __slots__ = ("terms", "coefficients", "wanted", "influence", "directions", "rates", "groupings", "hazards", "rough")
        TERMS_FIELD_NUMBER: _ClassVar[int]
        COEFFICIENTS_FIELD_NUMBER: _ClassVar[int]
        WANTED_FIELD_NUMBER: _ClassVar[int]
        INFLUENCE_FIELD_NUMBER: _ClassVar[int]
        DIRECTIONS_FIELD_NUMBER: _ClassVar[int]
        RATES_FIELD_NUMBER: _ClassVar[int]
        GROUPINGS_FIELD_NUMBER: _ClassVar[int]
        HAZARDS_FIELD_NUMBER: _ClassVar[int]
        ROUGH_FIELD_NUMBER: _ClassVar[int]
        terms: _containers.RepeatedScalarFieldContainer[int]
        coefficients: bytes
        wanted: int
        influence: bytes
        directions: bytes
        rates: bytes
        groupings: _containers.RepeatedCompositeFieldContainer[DerivativeRequest.Grouping]
        hazards: DerivativeRequest.Hazards
        rough: bool
        def __init__(self, terms: _Optional[_Iterable[int]] = ..., coefficients: _Optional[bytes] = ..., wanted: _Optional[int] = ..., influence: _Optional[bytes] = ..., directions: _Optional[bytes] = ..., rates: _Optional[bytes] = ..., groupings: _Optional[_Iterable[_Union[DerivativeRequest.Grouping, _Mapping]]] = ..., hazards: _Optional[_Union[DerivativeRequest.Hazards, _Mapping]] = ..., rough: bool = ...) -> None: ...
    class Hazards(_message.Message):
        __slots__ = ("cells", "rises", "discounts", "means")
        CELLS_FIELD_NUMBER: _ClassVar[int]
        RISES_FIELD_NUMBER: _ClassVar[int]
        DISCOUNTS_FIELD_NUMBER: _ClassVar[int]
        MEANS_FIELD_NUMBER: _ClassVar[int]
        cells: bytes
        rises: bytes
        discounts: bytes
        means: bytes
        def __init__(self, cells: _Optional[bytes] = ..., rises: _Optional[bytes] = ..., discounts: _Optional[bytes] = ..., means: _Optional[bytes] = ...) -> None: ...
    class Grid(_message.Message):
        __slots__ = ("edges", "timing", "shift")
        EDGES_FIELD_NUMBER: _ClassVar[int]
        TIMING_FIELD_NUMBER: _ClassVar[int]
        SHIFT_FIELD_NUMBER: _ClassVar[int]
        edges: bytes
        timing: bytes
        shift: float
        def __init__(self, edges: _Optional[bytes] = ..., timing: _Optional[bytes] = ..., shift: _Optional[float] = ...) -> None: ...
    class Grouping(_message.Message):
        __slots__ = ("most", "shared", "curved", "sparse")
        MOST_FIELD_NUMBER: _ClassVar[int]
        SHARED_FIELD_NUMBER: _ClassVar[int]
        CURVED_FIELD_NUMBER: _ClassVar[int]
        SPARSE_FIELD_NUMBER: _ClassVar[int]
        most: int
        shared: bool
        curved: bool
        sparse: bool
        def __init__(self, most: _Optional[int] = ..., shared: bool = ..., curved: bool = ..., sparse: bool = ...) -> None: ...
    class Draw(_message.Message):
        __slots__ = ("seed", "round", "shard", "most", "levels")
        SEED_FIELD_NUMBER: _ClassVar[int]
        ROUND_FIELD_NUMBER: _ClassVar[int]
        SHARD_FIELD_NUMBER: _ClassVar[int]
        MOST_FIELD_NUMBER: _ClassVar[int]
        LEVELS_FIELD_NUMBER: _ClassVar[int]
        seed: int
        round: int
        shard: int
        most: int
        levels: bytes
        def __init__(self, seed: _Optional[int] = ..., round: _Optional[int] = ..., shard: _Optional[int] = ..., most: _Optional[int] = ..., levels: _Optional[bytes] = ...) -> None: ...
    HEADER_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    DESIGN_FIELD_NUMBER: _ClassVar[int]
    POINTS_FIELD_NUMBER: _ClassVar[int]
    EXPECT_FIELD_NUMBER: _ClassVar[int]
    DRAW_FIELD_NUMBER: _ClassVar[int]
    THETAS_FIELD_NUMBER: _ClassVar[int]
    FIRST_MODEL_FIELD_NUMBER: _ClassVar[int]
    FOLDS_FIELD_NUMBER: _ClassVar[int]
    FOLDED_POINTS_FIELD_NUMBER: _ClassVar[int]
    GRID_FIELD_NUMBER: _ClassVar[int]
    header: Header
    model: Model
    design: Design
    points: _containers.RepeatedCompositeFieldContainer[DerivativeRequest.Point]
    expect: Fingerprint
    draw: DerivativeRequest.Draw
    thetas: _containers.RepeatedScalarFieldContainer[float]
    first_model: Model
    folds: int
    folded_points: int
    grid: DerivativeRequest.Grid
    def __init__(self, header: _Optional[_Union[Header, _Mapping]] = ..., model: _Optional[_Union[Model, _Mapping]] = ..., design: _Optional[_Union[Design, _Mapping]] = ..., points: _Optional[_Iterable[_Union[DerivativeRequest.Point, _Mapping]]] = ..., expect: _Optional[_Union[Fingerprint, _Mapping]] = ..., draw: _Optional[_Union[DerivativeRequest.Draw, _Mapping]] = ..., thetas: _Optional[_Iterable[float]] = ..., first_model: _Optional[_Union[Model, _Mapping]] = ..., folds: _Optional[int] = ..., folded_points: _Optional[int] = ..., grid: _Optional[_Union[DerivativeRequest.Grid, _Mapping]] = ...) -> None: ...

class DerivativeSummary(_message.Message):
    __slots__ = ("rows", "drawn", "clusters", "nonzeros", "census", "tables", "cells")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    DRAWN_FIELD_NUMBER: _ClassVar[int]
    CLUSTERS_FIELD_NUMBER: _ClassVar[int]
    NONZEROS_FIELD_NUMBER: _ClassVar[int]
    CENSUS_FIELD_NUMBER: _ClassVar[int]
    TABLES_FIELD_NUMBER: _ClassVar[int]
    CELLS_FIELD_NUMBER: _ClassVar[int]
    rows: int
    drawn: int
    clusters: _containers.RepeatedScalarFieldContainer[int]
    nonzeros: _containers.RepeatedScalarFieldContainer[int]
    census: PilotSummary
    tables: _containers.RepeatedScalarFieldContainer[int]
    cells: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, rows: _Optional[int] = ..., drawn: _Optional[int] = ..., clusters: _Optional[_Iterable[int]] = ..., nonzeros: _Optional[_Iterable[int]] = ..., census: _Optional[_Union[PilotSummary, _Mapping]] = ..., tables: _Optional[_Iterable[int]] = ..., cells: _Optional[_Iterable[int]] = ...) -> None: ...

class LocalFitRequest(_message.Message):
    __slots__ = ("header", "model", "design", "problems", "expect")
    class Problem(_message.Message):
        __slots__ = ("fixed", "values", "start", "tilt")
        FIXED_FIELD_NUMBER: _ClassVar[int]
        VALUES_FIELD_NUMBER: _ClassVar[int]
        START_FIELD_NUMBER: _ClassVar[int]
        TILT_FIELD_NUMBER: _ClassVar[int]
        fixed: _containers.RepeatedScalarFieldContainer[int]
        values: bytes
        start: bytes
        tilt: bytes
        def __init__(self, fixed: _Optional[_Iterable[int]] = ..., values: _Optional[bytes] = ..., start: _Optional[bytes] = ..., tilt: _Optional[bytes] = ...) -> None: ...
    HEADER_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    DESIGN_FIELD_NUMBER: _ClassVar[int]
    PROBLEMS_FIELD_NUMBER: _ClassVar[int]
    EXPECT_FIELD_NUMBER: _ClassVar[int]
    header: Header
    model: Model
    design: Design
    problems: _containers.RepeatedCompositeFieldContainer[LocalFitRequest.Problem]
    expect: Fingerprint
    def __init__(self, header: _Optional[_Union[Header, _Mapping]] = ..., model: _Optional[_Union[Model, _Mapping]] = ..., design: _Optional[_Union[Design, _Mapping]] = ..., problems: _Optional[_Iterable[_Union[LocalFitRequest.Problem, _Mapping]]] = ..., expect: _Optional[_Union[Fingerprint, _Mapping]] = ...) -> None: ...

class LocalFitSummary(_message.Message):
    __slots__ = ("fits",)
    class Fit(_message.Message):
        __slots__ = ("deviance", "converged", "unidentified")
        DEVIANCE_FIELD_NUMBER: _ClassVar[int]
        CONVERGED_FIELD_NUMBER: _ClassVar[int]
        UNIDENTIFIED_FIELD_NUMBER: _ClassVar[int]
        deviance: float
        converged: bool
        unidentified: _containers.RepeatedScalarFieldContainer[int]
        def __init__(self, deviance: _Optional[float] = ..., converged: bool = ..., unidentified: _Optional[_Iterable[int]] = ...) -> None: ...
    FITS_FIELD_NUMBER: _ClassVar[int]
    fits: _containers.RepeatedCompositeFieldContainer[LocalFitSummary.Fit]
    def __init__(self, fits: _Optional[_Iterable[_Union[LocalFitSummary.Fit, _Mapping]]] = ...) -> None: ...

class EvaluationRequest(_message.Message):
    __slots__ = ("header", "model", "design", "coefficients", "stops_log", "where", "by", "effects", "unidentified", "clusters")
    class Effect(_message.Message):
        __slots__ = ("source", "level", "shifts")
        SOURCE_FIELD_NUMBER: _ClassVar[int]
        LEVEL_FIELD_NUMBER: _ClassVar[int]
        SHIFTS_FIELD_NUMBER: _ClassVar[int]
        source: Variable
        level: Level
        shifts: bytes
        def __init__(self, source: _Optional[_Union[Variable, _Mapping]] = ..., level: _Optional[_Union[Level, _Mapping]] = ..., shifts: _Optional[bytes] = ...) -> None: ...
    HEADER_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    DESIGN_FIELD_NUMBER: _ClassVar[int]
    COEFFICIENTS_FIELD_NUMBER: _ClassVar[int]
    STOPS_LOG_FIELD_NUMBER: _ClassVar[int]
    WHERE_FIELD_NUMBER: _ClassVar[int]
    BY_FIELD_NUMBER: _ClassVar[int]
    EFFECTS_FIELD_NUMBER: _ClassVar[int]
    UNIDENTIFIED_FIELD_NUMBER: _ClassVar[int]
    CLUSTERS_FIELD_NUMBER: _ClassVar[int]
    header: Header
    model: Model
    design: Design
    coefficients: bytes
    stops_log: bool
    where: Variable
    by: _containers.RepeatedCompositeFieldContainer[Variable]
    effects: _containers.RepeatedCompositeFieldContainer[EvaluationRequest.Effect]
    unidentified: bytes
    clusters: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, header: _Optional[_Union[Header, _Mapping]] = ..., model: _Optional[_Union[Model, _Mapping]] = ..., design: _Optional[_Union[Design, _Mapping]] = ..., coefficients: _Optional[bytes] = ..., stops_log: bool = ..., where: _Optional[_Union[Variable, _Mapping]] = ..., by: _Optional[_Iterable[_Union[Variable, _Mapping]]] = ..., effects: _Optional[_Iterable[_Union[EvaluationRequest.Effect, _Mapping]]] = ..., unidentified: _Optional[bytes] = ..., clusters: _Optional[_Iterable[str]] = ...) -> None: ...

class EvaluationSummary(_message.Message):
    __slots__ = ("rows", "dropped", "zero_weight", "excluded", "missing", "faults", "totals", "unseen", "other_responses", "by_offset", "deviance_within_offsets", "by_mean", "by_rate", "by", "effects", "types", "files", "notices", "file_rows", "written", "outcomes", "pairs")
    class Groups(_message.Message):
        __slots__ = ("shift", "lows", "highs", "levels", "rows", "weight", "exposure", "observed", "expected", "variance", "offset", "buckets")
        SHIFT_FIELD_NUMBER: _ClassVar[int]
        LOWS_FIELD_NUMBER: _ClassVar[int]
        HIGHS_FIELD_NUMBER: _ClassVar[int]
        LEVELS_FIELD_NUMBER: _ClassVar[int]
        ROWS_FIELD_NUMBER: _ClassVar[int]
        WEIGHT_FIELD_NUMBER: _ClassVar[int]
        EXPOSURE_FIELD_NUMBER: _ClassVar[int]
        OBSERVED_FIELD_NUMBER: _ClassVar[int]
        EXPECTED_FIELD_NUMBER: _ClassVar[int]
        VARIANCE_FIELD_NUMBER: _ClassVar[int]
        OFFSET_FIELD_NUMBER: _ClassVar[int]
        BUCKETS_FIELD_NUMBER: _ClassVar[int]
        shift: int
        lows: bytes
        highs: bytes
        levels: Levels
        rows: bytes
        weight: bytes
        exposure: bytes
        observed: bytes
        expected: bytes
        variance: bytes
        offset: bytes
        buckets: bytes
        def __init__(self, shift: _Optional[int] = ..., lows: _Optional[bytes] = ..., highs: _Optional[bytes] = ..., levels: _Optional[_Union[Levels, _Mapping]] = ..., rows: _Optional[bytes] = ..., weight: _Optional[bytes] = ..., exposure: _Optional[bytes] = ..., observed: _Optional[bytes] = ..., expected: _Optional[bytes] = ..., variance: _Optional[bytes] = ..., offset: _Optional[bytes] = ..., buckets: _Optional[bytes] = ...) -> None: ...
    class Breakdown(_message.Message):
        __slots__ = ("bins", "levels", "missing", "pooled")
        BINS_FIELD_NUMBER: _ClassVar[int]
        LEVELS_FIELD_NUMBER: _ClassVar[int]
        MISSING_FIELD_NUMBER: _ClassVar[int]
        POOLED_FIELD_NUMBER: _ClassVar[int]
        bins: EvaluationSummary.Groups
        levels: EvaluationSummary.Groups
        missing: EvaluationSummary.Groups
        pooled: EvaluationSummary.Groups
        def __init__(self, bins: _Optional[_Union[EvaluationSummary.Groups, _Mapping]] = ..., levels: _Optional[_Union[EvaluationSummary.Groups, _Mapping]] = ..., missing: _Optional[_Union[EvaluationSummary.Groups, _Mapping]] = ..., pooled: _Optional[_Union[EvaluationSummary.Groups, _Mapping]] = ...) -> None: ...
    class Totals(_message.Message):
        __slots__ = ("deviance", "squared_error", "negative", "zero", "one", "unseen", "no_mean", "not_estimable", "constant", "frequencies")
        DEVIANCE_FIELD_NUMBER: _ClassVar[int]
        SQUARED_ERROR_FIELD_NUMBER: _ClassVar[int]
        NEGATIVE_FIELD_NUMBER: _ClassVar[int]
        ZERO_FIELD_NUMBER: _ClassVar[int]
        ONE_FIELD_NUMBER: _ClassVar[int]
        UNSEEN_FIELD_NUMBER: _ClassVar[int]
        NO_MEAN_FIELD_NUMBER: _ClassVar[int]
        NOT_ESTIMABLE_FIELD_NUMBER: _ClassVar[int]
        CONSTANT_FIELD_NUMBER: _ClassVar[int]
        FREQUENCIES_FIELD_NUMBER: _ClassVar[int]
        deviance: float
        squared_error: float
        negative: float
        zero: float
        one: float
        unseen: float
        no_mean: float
        not_estimable: float
        constant: float
        frequencies: float
        def __init__(self, deviance: _Optional[float] = ..., squared_error: _Optional[float] = ..., negative: _Optional[float] = ..., zero: _Optional[float] = ..., one: _Optional[float] = ..., unseen: _Optional[float] = ..., no_mean: _Optional[float] = ..., not_estimable: _Optional[float] = ..., constant: _Optional[float] = ..., frequencies: _Optional[float] = ...) -> None: ...
    class Unseen(_message.Message):
        __slots__ = ("label", "rows", "levels", "counts")
        LABEL_FIELD_NUMBER: _ClassVar[int]
        ROWS_FIELD_NUMBER: _ClassVar[int]
        LEVELS_FIELD_NUMBER: _ClassVar[int]
        COUNTS_FIELD_NUMBER: _ClassVar[int]
        label: str
        rows: int
        levels: _containers.RepeatedCompositeFieldContainer[Level]
        counts: _containers.RepeatedScalarFieldContainer[int]
        def __init__(self, label: _Optional[str] = ..., rows: _Optional[int] = ..., levels: _Optional[_Iterable[_Union[Level, _Mapping]]] = ..., counts: _Optional[_Iterable[int]] = ...) -> None: ...
    ROWS_FIELD_NUMBER: _ClassVar[int]
    DROPPED_FIELD_NUMBER: _ClassVar[int]
    ZERO_WEIGHT_FIELD_NUMBER: _ClassVar[int]
    EXCLUDED_FIELD_NUMBER: _ClassVar[int]
    MISSING_FIELD_NUMBER: _ClassVar[int]
    FAULTS_FIELD_NUMBER: _ClassVar[int]
    TOTALS_FIELD_NUMBER: _ClassVar[int]
    UNSEEN_FIELD_NUMBER: _ClassVar[int]
    OTHER_RESPONSES_FIELD_NUMBER: _ClassVar[int]
    BY_OFFSET_FIELD_NUMBER: _ClassVar[int]
    DEVIANCE_WITHIN_OFFSETS_FIELD_NUMBER: _ClassVar[int]
    BY_MEAN_FIELD_NUMBER: _ClassVar[int]
    BY_RATE_FIELD_NUMBER: _ClassVar[int]
    BY_FIELD_NUMBER: _ClassVar[int]
    EFFECTS_FIELD_NUMBER: _ClassVar[int]
    TYPES_FIELD_NUMBER: _ClassVar[int]
    FILES_FIELD_NUMBER: _ClassVar[int]
    NOTICES_FIELD_NUMBER: _ClassVar[int]
    FILE_ROWS_FIELD_NUMBER: _ClassVar[int]
    WRITTEN_FIELD_NUMBER: _ClassVar[int]
    OUTCOMES_FIELD_NUMBER: _ClassVar[int]
    PAIRS_FIELD_NUMBER: _ClassVar[int]
    rows: int
    dropped: int
    zero_weight: int
    excluded: int
    missing: _containers.RepeatedCompositeFieldContainer[PilotSummary.Count]
    faults: _containers.RepeatedCompositeFieldContainer[PilotSummary.Count]
    totals: EvaluationSummary.Totals
    unseen: _containers.RepeatedCompositeFieldContainer[EvaluationSummary.Unseen]
    other_responses: _containers.RepeatedCompositeFieldContainer[Level]
    by_offset: EvaluationSummary.Groups
    deviance_within_offsets: float
    by_mean: EvaluationSummary.Groups
    by_rate: EvaluationSummary.Groups
    by: _containers.RepeatedCompositeFieldContainer[EvaluationSummary.Breakdown]
    effects: bytes
    types: _containers.RepeatedCompositeFieldContainer[ColumnType]
    files: _containers.RepeatedCompositeFieldContainer[PilotSummary.File]
    notices: _containers.RepeatedCompositeFieldContainer[PilotSummary.Notice]
    file_rows: _containers.RepeatedCompositeFieldContainer[PilotSummary.FileRows]
    written: _containers.RepeatedCompositeFieldContainer[PilotSummary.Written]
    outcomes: bytes
    pairs: bytes
    def __init__(self, rows: _Optional[int] = ..., dropped: _Optional[int] = ..., zero_weight: _Optional[int] = ..., excluded: _Optional[int] = ..., missing: _Optional[_Iterable[_Union[PilotSummary.Count, _Mapping]]] = ..., faults: _Optional[_Iterable[_Union[PilotSummary.Count, _Mapping]]] = ..., totals: _Optional[_Union[EvaluationSummary.Totals, _Mapping]] = ..., unseen: _Optional[_Iterable[_Union[EvaluationSummary.Unseen, _Mapping]]] = ..., other_responses: _Optional[_Iterable[_Union[Level, _Mapping]]] = ..., by_offset: _Optional[_Union[EvaluationSummary.Groups, _Mapping]] = ..., deviance_within_offsets: _Optional[float] = ..., by_mean: _Optional[_Union[EvaluationSummary.Groups, _Mapping]] = ..., by_rate: _Optional[_Union[EvaluationSummary.Groups, _Mapping]] = ..., by: _Optional[_Iterable[_Union[EvaluationSummary.Breakdown, _Mapping]]] = ..., effects: _Optional[bytes] = ..., types: _Optional[_Iterable[_Union[ColumnType, _Mapping]]] = ..., files: _Optional[_Iterable[_Union[PilotSummary.File, _Mapping]]] = ..., notices: _Optional[_Iterable[_Union[PilotSummary.Notice, _Mapping]]] = ..., file_rows: _Optional[_Iterable[_Union[PilotSummary.FileRows, _Mapping]]] = ..., written: _Optional[_Iterable[_Union[PilotSummary.Written, _Mapping]]] = ..., outcomes: _Optional[bytes] = ..., pairs: _Optional[bytes] = ...) -> None: ...

class PredictionRequest(_message.Message):
    __slots__ = ("header", "model", "design", "coefficients", "stops_log", "unidentified", "link_scale", "skips_unseen", "interval", "keep", "out", "shard", "shards", "residuals", "parts", "times", "quantiles")
    class Interval(_message.Message):
        __slots__ = ("critical", "core", "diagonal", "basis")
        CRITICAL_FIELD_NUMBER: _ClassVar[int]
        CORE_FIELD_NUMBER: _ClassVar[int]
        DIAGONAL_FIELD_NUMBER: _ClassVar[int]
        BASIS_FIELD_NUMBER: _ClassVar[int]
        critical: float
        core: bytes
        diagonal: bytes
        basis: bytes
        def __init__(self, critical: _Optional[float] = ..., core: _Optional[bytes] = ..., diagonal: _Optional[bytes] = ..., basis: _Optional[bytes] = ...) -> None: ...
    HEADER_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    DESIGN_FIELD_NUMBER: _ClassVar[int]
    COEFFICIENTS_FIELD_NUMBER: _ClassVar[int]
    STOPS_LOG_FIELD_NUMBER: _ClassVar[int]
    UNIDENTIFIED_FIELD_NUMBER: _ClassVar[int]
    LINK_SCALE_FIELD_NUMBER: _ClassVar[int]
    SKIPS_UNSEEN_FIELD_NUMBER: _ClassVar[int]
    INTERVAL_FIELD_NUMBER: _ClassVar[int]
    KEEP_FIELD_NUMBER: _ClassVar[int]
    OUT_FIELD_NUMBER: _ClassVar[int]
    SHARD_FIELD_NUMBER: _ClassVar[int]
    SHARDS_FIELD_NUMBER: _ClassVar[int]
    RESIDUALS_FIELD_NUMBER: _ClassVar[int]
    PARTS_FIELD_NUMBER: _ClassVar[int]
    TIMES_FIELD_NUMBER: _ClassVar[int]
    QUANTILES_FIELD_NUMBER: _ClassVar[int]
    header: Header
    model: Model
    design: Design
    coefficients: bytes
    stops_log: bool
    unidentified: bytes
    link_scale: bool
    skips_unseen: bool
    interval: PredictionRequest.Interval
    keep: _containers.RepeatedScalarFieldContainer[str]
    out: str
    shard: int
    shards: int
    residuals: str
    parts: bytes
    times: _containers.RepeatedScalarFieldContainer[float]
    quantiles: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, header: _Optional[_Union[Header, _Mapping]] = ..., model: _Optional[_Union[Model, _Mapping]] = ..., design: _Optional[_Union[Design, _Mapping]] = ..., coefficients: _Optional[bytes] = ..., stops_log: bool = ..., unidentified: _Optional[bytes] = ..., link_scale: bool = ..., skips_unseen: bool = ..., interval: _Optional[_Union[PredictionRequest.Interval, _Mapping]] = ..., keep: _Optional[_Iterable[str]] = ..., out: _Optional[str] = ..., shard: _Optional[int] = ..., shards: _Optional[int] = ..., residuals: _Optional[str] = ..., parts: _Optional[bytes] = ..., times: _Optional[_Iterable[float]] = ..., quantiles: _Optional[_Iterable[float]] = ...) -> None: ...

class PredictionSummary(_message.Message):
    __slots__ = ("rows", "absent", "notices", "mark")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    ABSENT_FIELD_NUMBER: _ClassVar[int]
    NOTICES_FIELD_NUMBER: _ClassVar[int]
    MARK_FIELD_NUMBER: _ClassVar[int]
    rows: int
    absent: int
    notices: _containers.RepeatedCompositeFieldContainer[PilotSummary.Notice]
    mark: bytes
    def __init__(self, rows: _Optional[int] = ..., absent: _Optional[int] = ..., notices: _Optional[_Iterable[_Union[PilotSummary.Notice, _Mapping]]] = ..., mark: _Optional[bytes] = ...) -> None: ...

class DescribeRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Description(_message.Message):
    __slots__ = ("protocol", "version", "kernel", "rows", "files", "columns", "memory_bytes", "cached_bytes", "cached_columns", "values_decoded", "threads", "min_cell", "newest_protocol", "tables", "calls")
    class Table(_message.Message):
        __slots__ = ("name", "rows", "files", "columns", "types", "modified", "error")
        NAME_FIELD_NUMBER: _ClassVar[int]
        ROWS_FIELD_NUMBER: _ClassVar[int]
        FILES_FIELD_NUMBER: _ClassVar[int]
        COLUMNS_FIELD_NUMBER: _ClassVar[int]
        TYPES_FIELD_NUMBER: _ClassVar[int]
        MODIFIED_FIELD_NUMBER: _ClassVar[int]
        ERROR_FIELD_NUMBER: _ClassVar[int]
        name: str
        rows: int
        files: int
        columns: _containers.RepeatedScalarFieldContainer[str]
        types: _containers.RepeatedScalarFieldContainer[str]
        modified: float
        error: str
        def __init__(self, name: _Optional[str] = ..., rows: _Optional[int] = ..., files: _Optional[int] = ..., columns: _Optional[_Iterable[str]] = ..., types: _Optional[_Iterable[str]] = ..., modified: _Optional[float] = ..., error: _Optional[str] = ...) -> None: ...
    class Call(_message.Message):
        __slots__ = ("call", "fit_id", "caller", "table", "seconds", "progress")
        CALL_FIELD_NUMBER: _ClassVar[int]
        FIT_ID_FIELD_NUMBER: _ClassVar[int]
        CALLER_FIELD_NUMBER: _ClassVar[int]
        TABLE_FIELD_NUMBER: _ClassVar[int]
        SECONDS_FIELD_NUMBER: _ClassVar[int]
        PROGRESS_FIELD_NUMBER: _ClassVar[int]
        call: str
        fit_id: str
        caller: str
        table: str
        seconds: float
        progress: Progress
        def __init__(self, call: _Optional[str] = ..., fit_id: _Optional[str] = ..., caller: _Optional[str] = ..., table: _Optional[str] = ..., seconds: _Optional[float] = ..., progress: _Optional[_Union[Progress, _Mapping]] = ...) -> None: ...
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    KERNEL_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    FILES_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    MEMORY_BYTES_FIELD_NUMBER: _ClassVar[int]
    CACHED_BYTES_FIELD_NUMBER: _ClassVar[int]
    CACHED_COLUMNS_FIELD_NUMBER: _ClassVar[int]
    VALUES_DECODED_FIELD_NUMBER: _ClassVar[int]
    THREADS_FIELD_NUMBER: _ClassVar[int]
    MIN_CELL_FIELD_NUMBER: _ClassVar[int]
    NEWEST_PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    TABLES_FIELD_NUMBER: _ClassVar[int]
    CALLS_FIELD_NUMBER: _ClassVar[int]
    protocol: int
    version: str
    kernel: str
    rows: int
    files: int
    columns: _containers.RepeatedScalarFieldContainer[str]
    memory_bytes: int
    cached_bytes: int
    cached_columns: _containers.RepeatedScalarFieldContainer[str]
    values_decoded: int
    threads: int
    min_cell: int
    newest_protocol: int
    tables: _containers.RepeatedCompositeFieldContainer[Description.Table]
    calls: _containers.RepeatedCompositeFieldContainer[Description.Call]
    def __init__(self, protocol: _Optional[int] = ..., version: _Optional[str] = ..., kernel: _Optional[str] = ..., rows: _Optional[int] = ..., files: _Optional[int] = ..., columns: _Optional[_Iterable[str]] = ..., memory_bytes: _Optional[int] = ..., cached_bytes: _Optional[int] = ..., cached_columns: _Optional[_Iterable[str]] = ..., values_decoded: _Optional[int] = ..., threads: _Optional[int] = ..., min_cell: _Optional[int] = ..., newest_protocol: _Optional[int] = ..., tables: _Optional[_Iterable[_Union[Description.Table, _Mapping]]] = ..., calls: _Optional[_Iterable[_Union[Description.Call, _Mapping]]] = ...) -> None: ...

class TabulationRequest(_message.Message):
    __slots__ = ("header", "model", "by")
    HEADER_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    BY_FIELD_NUMBER: _ClassVar[int]
    header: Header
    model: Model
    by: Variable
    def __init__(self, header: _Optional[_Union[Header, _Mapping]] = ..., model: _Optional[_Union[Model, _Mapping]] = ..., by: _Optional[_Union[Variable, _Mapping]] = ...) -> None: ...

class TabulationSummary(_message.Message):
    __slots__ = ("strata", "crowded", "shard")
    class Stratum(_message.Message):
        __slots__ = ("level", "rows", "labels", "columns")
        LEVEL_FIELD_NUMBER: _ClassVar[int]
        ROWS_FIELD_NUMBER: _ClassVar[int]
        LABELS_FIELD_NUMBER: _ClassVar[int]
        COLUMNS_FIELD_NUMBER: _ClassVar[int]
        level: Level
        rows: int
        labels: _containers.RepeatedScalarFieldContainer[str]
        columns: _containers.RepeatedCompositeFieldContainer[EvaluationSummary.Breakdown]
        def __init__(self, level: _Optional[_Union[Level, _Mapping]] = ..., rows: _Optional[int] = ..., labels: _Optional[_Iterable[str]] = ..., columns: _Optional[_Iterable[_Union[EvaluationSummary.Breakdown, _Mapping]]] = ...) -> None: ...
    STRATA_FIELD_NUMBER: _ClassVar[int]
    CROWDED_FIELD_NUMBER: _ClassVar[int]
    SHARD_FIELD_NUMBER: _ClassVar[int]
    strata: _containers.RepeatedCompositeFieldContainer[TabulationSummary.Stratum]
    crowded: _containers.RepeatedScalarFieldContainer[str]
    shard: EvaluationSummary
    def __init__(self, strata: _Optional[_Iterable[_Union[TabulationSummary.Stratum, _Mapping]]] = ..., crowded: _Optional[_Iterable[str]] = ..., shard: _Optional[_Union[EvaluationSummary, _Mapping]] = ...) -> None: ...
