# Serves an R function to calib, in the protocol of docs/reference/protocol.md.
#
#   Rscript worker.R FILE FUNCTION
#
# resident.py starts this script, and protocol.py is the other side of its messages. Its code sees
# only base R, so a model may clear the global environment or redefine any name in it.
local(envir = new.env(parent = baseenv()), {
  # The kinds of value, numbered as in protocol.py.
  NOTHING <- 0L; NUMBERS <- 1L; TEXTS <- 2L; LOGICALS <- 3L; DATES <- 4L
  LIST <- 5L; NAMED <- 6L; TABLE <- 7L; ARRAY <- 8L; ERROR <- 9L
  MOST_WARNINGS <- 50L
  UTF8_LOCALES <- c("C.UTF-8", "en_US.UTF-8", "UTF-8")
  # The unit of a difftime, by the name that it stands under.
  UNITS <- c(second = "secs", sec = "secs", minute = "mins", hour = "hours", day = "days",
             week = "weeks")

  # Messages ------------------------------------------------------------------------------------

  # A reply is gathered in pieces, since R is slow to join raw vectors. Each put_ function adds
  # one value to them.
  pieces <- list()
  add <- function(kind, count, body = NULL) {
    pieces[length(pieces) + 1:2] <<- list(c(kind, count), body)
  }

  put_texts <- function(x, kind = TEXTS) {
    if (anyNA(x)) x[is.na(x)] <- ""
    bytes <- writeBin(enc2utf8(x), raw(), useBytes = TRUE)
    add(kind, length(bytes), bytes)
  }

  put_vector <- function(x) {
    if (is.null(x)) return(add(NOTHING, 0L))
    if (is.numeric(x) && !is.object(x)) return(add(NUMBERS, length(x), as.double(x)))
    if (inherits(x, "POSIXt")) return(put_texts(format(x, "%Y-%m-%d %H:%M:%S")))
    if (is.character(x) || is.factor(x)) return(put_texts(as.character(x)))
    if (is.list(x)) return(put_list(x))
    if (inherits(x, "difftime")) x <- duration(x, "")
    add(if (inherits(x, "Date")) DATES else NUMBERS, length(x), as.double(x))
  }

  # Gives a difftime's numbers, in the unit that its name says. Otherwise weeks stay weeks. R picks
  # any smaller unit by the size of a difference, which varies between runs, so those become days.
  duration <- function(x, name) {
    unit <- UNITS[sub("s$", "", sub(".*[_. ]", "", tolower(name)))]
    if (is.na(unit)) {
      unit <- if (units(x) == "weeks") "weeks" else "days"
      if (unit != units(x)) {
        warning("a difftime in ", units(x), " is counted in days. ",
                "For another unit, return as.numeric(x, units = ...).", call. = FALSE)
      }
    }
    structure(as.double(x, units = unit), names = names(x))
  }

  put_list <- function(x) {
    add(LIST, length(x))
    lapply(x, put)
  }

  put_named <- function(kind, x, each) {
    add(kind, length(x))
    put_texts(as.character(names(x)))
    for (place in seq_along(x)) {
      part <- x[[place]]
      each(if (inherits(part, "difftime")) duration(part, names(x)[place]) else part)
    }
  }

  put_table <- function(columns, rows) {
    # aggregate() can leave a matrix in one column.
    if (any(vapply(columns, is.matrix, NA))) {
      columns <- unclass(do.call(data.frame, c(columns, check.names = FALSE)))
    }
    if (is.character(rows)) columns <- c(structure(list(rows), names = ""), columns)
    put_named(TABLE, columns, put_vector)
  }

  put_array <- function(x, shape, labels) {
    if (is.null(labels)) labels <- vector("list", length(shape))
    titles <- if (is.null(names(labels))) character(length(shape)) else names(labels)
    add(ARRAY, length(shape))
    put_vector(shape)
    put_texts(titles)
    lapply(labels, put_vector)
    put_vector(x)
  }

  # Adds any value that a model may return. One of an unknown type is sent as NOTHING.
  put <- function(x) {
    if (is.data.frame(x)) return(put_table(unclass(x), attr(x, "row.names")))
    # The package Matrix has classes of its own for a product.
    if (isS4(x) && length(dim(x)) == 2L) x <- as.matrix(x)
    if (is.list(x) && !inherits(x, "POSIXt")) {
      return(if (is.null(names(x))) put_list(x) else put_named(NAMED, x, put))
    }
    if (!is.numeric(x) && !is.logical(x)) {
      return(put_vector(if (is.atomic(x) && !is.complex(x) || inherits(x, "POSIXt")) x))
    }
    times <- if (inherits(x, "ts")) list(time = as.double(stats::time(x)))
    # A matrix with named columns, such as an ODE solver's, is a table.
    if (is.matrix(x) && !is.null(colnames(x)) && !any(nzchar(names(dimnames(x))))) {
      plain <- unclass(x)
      columns <- lapply(seq_len(ncol(x)), function(column) plain[, column])
      return(put_table(c(times, structure(columns, names = colnames(x))), rownames(x)))
    }
    if (!is.null(dim(x))) return(put_array(x, dim(x), dimnames(x)))
    if (!is.null(times)) return(put_array(x, length(x), times))
    # A single value's name is left over from how it was computed.
    if (length(x) > 1L && !is.null(names(x))) return(put_array(x, length(x), list(names(x))))
    put_vector(x)
  }

  # Makes a vector of a list of single values, in which NULL is a gap.
  simplified <- function(cells) {
    if (!is.list(cells) || any(lengths(cells) > 1L) || any(vapply(cells, is.list, NA))) return(cells)
    cells[lengths(cells) == 0L] <- list(NA)
    unlist(cells)
  }

  # Numbers among text would become text, so only a list of one type is simplified.
  simplified_if_alike <- function(cells) {
    if (length(setdiff(vapply(cells, typeof, ""), "NULL")) == 1L) simplified(cells) else cells
  }

  # Makes a data frame of columns. A first one without a name holds the names of the rows.
  as_table <- function(columns) {
    columns <- lapply(columns, simplified)
    rows <- seq_along(if (length(columns)) columns[[1L]])
    if (length(columns) && !nzchar(names(columns)[1L]) && !anyDuplicated(columns[[1L]])) {
      rows <- as.character(columns[[1L]])
      columns <- columns[-1L]
    }
    structure(columns, class = "data.frame", row.names = rows)
  }

  # Reads one value from a connection.
  take <- function(from) {
    head <- readBin(from, "integer", 2L, endian = "little")
    kind <- head[1L]
    count <- head[2L]
    several <- function() lapply(seq_len(count), function(place) take(from))
    if (kind == NOTHING) return(NULL)
    if (kind == LIST) {
      cells <- several()
      return(if (any(vapply(cells, is.null, NA))) simplified_if_alike(cells) else cells)
    }
    if (kind == TEXTS) {
      bytes <- readBin(from, "raw", count)
      words <- readBin(bytes, "character", sum(bytes == 0))
      Encoding(words) <- "UTF-8"
      return(words)
    }
    if (kind == NAMED || kind == TABLE) {
      titles <- take(from)
      parts <- several()
      names(parts) <- titles
      return(if (kind == NAMED) parts else as_table(parts))
    }
    if (kind == ARRAY) {
      shape <- take(from)
      take(from)  # The names of the axes are not needed.
      labels <- several()
      values <- take(from)
      if (is.list(values)) values <- simplified_if_alike(values)
      return(if (count == 1L) structure(values, names = labels[[1L]]) else array(values, shape))
    }
    values <- readBin(from, "double", count, endian = "little")
    if (kind == DATES) values[is.nan(values)] <- NA
    if (kind == LOGICALS) values != 0 else if (kind == DATES) .Date(values) else values
  }

  # Gives a function that returns the connection to `path`, and opens it again if need be. A model
  # may close all connections, and its own may then take their numbers.
  kept_open <- function(path, mode) {
    pipe <- NULL
    function() {
      is_open <- !is.null(pipe) && any(getAllConnections() == pipe) &&
        identical(attr(getConnection(pipe), "conn_id"), attr(pipe, "conn_id"))
      if (!is_open) pipe <<- file(path, mode, raw = TRUE)
      pipe
    }
  }
  requests <- kept_open(Sys.getenv("CALIB_REQUESTS"), "rb")
  replies <- kept_open(Sys.getenv("CALIB_REPLIES"), "wb")

  # Writes a reply: its length in bytes, and then a value or an error.
  send <- function(x) {
    pieces <<- list()
    if (!failed(x)) x <- attempt({ put(x); NULL })
    if (failed(x)) {
      pieces <<- list()
      put_texts(unclass(x), ERROR)
    }
    widths <- c(integer = 4L, double = 8L, raw = 1L, "NULL" = 0L)[vapply(pieces, typeof, "")]
    to <- replies()
    writeBin(sum(widths * lengths(pieces)), to, endian = "little")
    for (piece in pieces[widths > 0L]) writeBin(piece, to, endian = "little")
    flush(to)
  }

  # Reads a request, or quits if calib has closed the pipe.
  receive <- function() {
    from <- requests()
    if (!length(readBin(from, "integer", 1L, endian = "little"))) quit("no")
    take(from)
  }

  # The model -----------------------------------------------------------------------------------

  # Each distinct warning is printed once, since a study makes thousands of calls.
  warned <- character()
  warn_once <- function(warning) {
    if (getOption("warn") >= 2L) return()
    text <- conditionMessage(warning)
    if (getOption("warn") >= 0L && length(warned) < MOST_WARNINGS && !text %in% warned) {
      warned <<- c(warned, text)
      cat("Warning in R:", text, "\n", file = stderr())
    }
    if (!is.null(findRestart("muffleWarning"))) invokeRestart("muffleWarning")
  }

  # Gives the value of `work`, or else its error's message, which `failed` recognises.
  attempt <- function(work) {
    tryCatch(withCallingHandlers(work, warning = warn_once), error = function(error) {
      call <- conditionCall(error)
      where <- if (is.null(call)) "" else paste(" in", deparse(call, nlines = 1L))
      structure(paste0("Error", where, ": ", conditionMessage(error)), class = "calib_failure")
    })
  }
  failed <- function(x) inherits(x, "calib_failure")

  # R stops reading a file at the first character that its locale lacks. A locale that is not
  # installed leaves it in "C", which lacks every accent.
  fit_locale <- function(lines, encoding) {
    is_readable <- function() !anyNA(iconv(lines, encoding, ""))
    for (locale in UTF8_LOCALES) {
      if (is_readable() && !Sys.getlocale("LC_CTYPE") %in% c("C", "POSIX")) break
      suppressWarnings(Sys.setlocale("LC_CTYPE", locale))
    }
    if (!is_readable()) {
      stop("R's locale lacks some of its characters. Install a UTF-8 locale.", call. = FALSE)
    }
  }

  load_model <- function(path, name) {
    if (getRversion() < "4.0") stop("calib needs R 4.0 or later.", call. = FALSE)
    lines <- readLines(path, warn = FALSE)
    is_utf8 <- all(validUTF8(lines))
    fit_locale(lines, if (is_utf8) "UTF-8" else "CP1252")
    source(path, encoding = if (is_utf8) "UTF-8-BOM" else "CP1252")
    found <- Filter(function(each) is.function(get(each, globalenv())), ls(globalenv()))
    if (!name %in% found) {
      stop("it defines no function ", name, ". It has: ", toString(found), call. = FALSE)
    }
    get(name, globalenv())
  }

  given <- commandArgs(trailingOnly = TRUE)
  simulate <- attempt(load_model(given[1L], given[2L]))
  # The first message is NULL once the model is ready, or else the error.
  send(if (failed(simulate)) simulate)
  if (failed(simulate)) quit("no")
  folder <- getwd()
  generator <- RNGkind()
  takes_seed <- "seed" %in% names(formals(simulate))[-1L]

  # Each call starts in the same folder and with the same kind of generator, whatever the last did.
  run <- function(params, seed) {
    setwd(folder)
    if (!identical(RNGkind(), generator)) suppressWarnings(do.call(RNGkind, as.list(generator)))
    set.seed(seed)
    attempt(if (takes_seed) simulate(params, seed = seed) else simulate(params))
  }

  # The function gets a named list. If that raises an error, as params["beta"] * 2 does, it is tried
  # with a named vector, and whichever form works first is kept. A function whose text has params$
  # or with(params, ...) only ever gets a list.
  first <- names(formals(simulate))[1L]
  as_list <- c(paste0(first, "$"), paste0("with(", first, ","))
  code <- paste(deparse(simulate), collapse = "")
  uses <- function(text) grepl(paste0("(?<![\\w.])\\Q", text, "\\E"), code, perl = TRUE)
  form <- if (any(vapply(as_list, uses, NA))) "list" else "unknown"

  answer <- function(params, seed) {
    if (form == "vector") return(run(unlist(params), seed))
    result <- run(params, seed)
    if (form == "list" || !all(vapply(params, is.numeric, NA))) return(result)
    if (!failed(result)) {
      form <<- "list"
      return(result)
    }
    again <- run(unlist(params), seed)
    if (!failed(again)) form <<- "vector"
    # If both forms fail, the list's error is reported, unless the list itself caused it.
    if (!failed(again) || grepl("non-numeric|list", result)) again else result
  }

  repeat {
    request <- receive()
    result <- answer(request$parameters, as.integer(request$seed))
    is_named <- is.numeric(result) && is.null(dim(result)) && !is.null(names(result))
    flush(stdout())
    send(if (is_named) as.list(result) else result)
  }
})
