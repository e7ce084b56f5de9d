"""The `recode` step gives a study's columns new values, from a mapping of codes or from an expression."""

import contextlib
import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ..._core.errors import InputError, suggest
from ..cells import counted, fold, label, labels, parse
from ..censoring import named_like_censoring, origin_key, origins
from ..files.remarks import unit_warnings
from ..formula.expression import Expression
from .options import Recoding
from .study import StudyInProgress
from .values import RawRows, holds
from .where import absent_values, value_warnings


def recode(
    studies: Sequence[StudyInProgress], recodings: Mapping[str, Recoding], option: str, used: Collection[str]
) -> None:
    """Apply one option's recodings to the studies, in place.

    Every new value comes from the old ones, so that codes can be swapped. `option` is "recode" or "historical_recode".
    `used` has the folded names of the columns in use, which an expression may create.
    """
    changes: list[tuple[StudyInProgress, str, Any, str]] = []
    for name, recoding in recodings.items():
        # An expression may also make a column that the model uses, in the studies that have its inputs.
        inputs = recoding.columns if isinstance(recoding, Expression) and fold(name) in used else [name]
        affected = [study for study in studies if study.find(name) or any(map(study.find, inputs))]
        if not affected:
            raise InputError(
                f"{option} names the column {inputs[0]!r}, which is not in "
                f"{' or '.join(study.title for study in studies)}. {suggest(inputs[0], studies[0].names)}"
            )
        if isinstance(recoding, Expression):
            affected[0].warnings += absent_values(affected, recoding, option)
            if option == "recode":
                affected[0].warnings += _differing_units(studies, recoding)
        else:
            affected[0].warnings += value_warnings(affected, name, list(recoding), option, recoding.values())
        for study in affected:
            new_values, description = (
                _computed(study, recoding, option)
                if isinstance(recoding, Expression)
                else _mapped(study, name, recoding)
            )
            study.pass_on_warnings(recoding.columns if isinstance(recoding, Expression) else [name])
            outdated = ("code", "unit", "date") if isinstance(recoding, Expression) else ("code",)
            study.remarks = [
                remark for remark in study.remarks if remark.kind not in outdated or remark.column != study.find(name)
            ]
            changes.append((study, study.find(name) or name, new_values, description))
    for study in studies:
        for lost in study.lost:
            lost.frame = _recoded_as_far_as_known(replace(study, frame=lost.frame), recodings, option)
        kept: dict[Any, pd.Series] = dict(study.before_recode.items()) if study.before_recode is not None else {}
        kept |= _censoring_codes(
            study,
            recodings,
            [column for changed_study, column, _, description in changes if changed_study is study and description],
        )
        if option == "recode":
            read = [
                name for recoding in recodings.values() if isinstance(recoding, Expression) for name in recoding.columns
            ]
            known = [name for name in read if study.find(name) or fold(name) in study.assumed]
            kept |= dict(study.columns(known, option).items())
        study.before_recode = pd.DataFrame(kept, index=study.frame.index)
    for study, column, values, description in changes:
        if description:
            study.frame = study.frame.copy(deep=False)
            study.frame[column] = values
            study.names += [] if column in study.names else [column]
            study.notes.append(f"Recoded {column} in {study.title}: {description}.")


def _censoring_codes(
    study: StudyInProgress, recodings: Mapping[str, Recoding], changed: list[str]
) -> dict[str, pd.Series]:
    """Return the censoring codes from which the `changed` columns are made, so that an event can be checked by them."""
    codes = {}
    for name, recoding in recodings.items():
        inputs = recoding.columns if isinstance(recoding, Expression) else [name]
        for source in filter(None, map(study.find, inputs)) if fold(name) in map(fold, changed) else ():
            direct = [(source, study.frame[source])] if named_like_censoring(source) else []
            for origin, values in list(origins(study.before_recode, source)) or direct:
                codes[origin_key(name, origin)] = values
    return codes


def _recoded_as_far_as_known(lost: StudyInProgress, recodings: Mapping[str, Recoding], option: str) -> pd.DataFrame:
    """Return rows that were left out, with new values. They are never analysed, so a fault in them is no error."""
    frame = lost.frame.copy(deep=False)
    for name, recoding in recodings.items() if len(frame) else ():
        with contextlib.suppress(InputError):
            if isinstance(recoding, Expression):
                frame[lost.find(name) or name] = _computed(lost, recoding, option)[0]
            elif column := lost.find(name):
                frame[column] = _mapped(lost, name, recoding)[0]
    return frame


def _differing_units(studies: Sequence[StudyInProgress], expression: Expression) -> list[str]:
    """Return warnings on the inputs of an expression whose files record different units.

    One expression for all the studies leaves their units as different as they were.
    """
    # A planned trial is not among them, but the fix counts the historical studies from it.
    titles = ([""] if studies[0].is_historical else []) + [study.title for study in studies]
    warnings = []
    for name in expression.columns:
        units = [
            (study.title, text)
            for study in studies
            for kind, text, column in study.remarks
            if (kind, column) == ("unit", study.find(name))
        ]
        warnings += unit_warnings(name, units, titles) if units else []
    return warnings


def _computed(study: StudyInProgress, expression: Expression, option: str) -> tuple[pd.Series, str]:
    """Return the column that an expression gives, and a description of the change for the notes."""
    rows = RawRows(study.columns(expression.columns, option), 0, title=study.title)
    return rows.new_column(expression), f"it is now {expression}"


def _mapped(study: StudyInProgress, name: str, codes: Mapping[str, Any]) -> tuple[pd.Series, str]:
    """Return a column with its `codes` replaced, and a description of the change, which is empty if no row changed."""
    column = study.frame[study.find(name)]
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    values = (labels(column) if is_factor else column).to_numpy(dtype=object, copy=True)
    descriptions = []
    for old, new in sorted(codes.items()):  # "" comes first, so that a code for "NA" outranks it
        if (rows := holds(column, old)).any():
            values[rows] = None if parse(new) is None else label(new) if is_factor else new
            shown = "missing" if parse(new) is None else label(new)
            descriptions.append(f"{old or 'blank'} to {shown} ({counted(rows.sum(), 'row')})")
    result = pd.Series(values, index=column.index, dtype=object)
    if is_factor:
        # The declared order gives the baseline, so each new level takes its old one's place.
        by_label = {label(old): new for old, new in codes.items()}
        order = [label(by_label.get(label(level), level)) for level in column.cat.categories]
        occurring = list(result.dropna().unique())
        levels = [level for level in dict.fromkeys(order + sorted(occurring)) if level in occurring]
        # A scale stays one only while the levels that are merged are neighbours.
        runs = [level for level, _ in itertools.groupby(level for level in order if level in occurring)]
        result = pd.Series(pd.Categorical(result, levels, column.cat.ordered and runs == levels), index=column.index)
    return result, ", ".join(descriptions)
