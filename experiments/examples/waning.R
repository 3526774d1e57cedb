# The model of waning.py, in base R. calib runs it in a scratch folder that holds input.csv.
input <- read.csv("input.csv")
set.seed(input$seed)

share <- input$take * exp(-input$waning * 1:5)
positive <- rbinom(5, input$people, share) / input$people

# A column with several rows is a vector: positive[0] to positive[4].
write.csv(data.frame(positive), "output.csv", row.names = FALSE)
